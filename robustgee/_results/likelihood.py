"""The log-likelihood and the information criteria of a classical fit."""

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._messages import NotAvailable


class Likelihood:
    """The members of the results whose least-squares fit maximises a likelihood."""

    _analysis: Analysis

    @property
    def reml(self) -> bool:
        """Whether the variances allow for the estimation of the fixed effects, as in REML."""
        return self._analysis.options.reml

    @property
    def llf(self) -> float:
        """Under ``norm="least_squares"``, the maximised log-likelihood. It is the restricted one for a REML fit."""
        value = self._analysis.estimates.log_likelihood
        if value is None and self._analysis.solved is not None:  # A fit that an earlier version saved has it not.
            value = self._analysis.fit.model.log_likelihood()
        if value is None:
            raise NotAvailable(
                "A robust fit, or one with case weights, has no likelihood. Use norm='least_squares', or compare "
                "models with wald_test."
            )
        return value

    @property
    def aic(self) -> float:
        """Akaike's criterion. Under REML, it compares only fits with the same fixed effects."""
        return -2 * self.llf + 2 * self._criteria_sizes()[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Under REML, it compares only fits with the same fixed effects."""
        n_params, sample_size = self._criteria_sizes()
        return -2 * self.llf + n_params * float(np.log(sample_size))

    def _likelihood_notes(self) -> list[str]:
        if self._analysis.estimates.log_likelihood is None:
            return []
        kind = "REML log-likelihood" if self.reml else "Log-likelihood"
        return [f"{kind}: {self.llf:.3f}. AIC: {self.aic:.3f}. BIC: {self.bic:.3f}."]

    def _criteria_sizes(self) -> tuple[int, int]:
        """The number of parameters and the sample size, as the estimator's counterpart in R counts them."""
        raise NotImplementedError
