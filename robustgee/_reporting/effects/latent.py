"""The variances of a mixed model with a family, whose rows have no errors on the scale of the predictor."""

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._estimators.generalized.information import FamilyInformation
from robustgee._inference import variances
from robustgee._inference.variances import Linearized
from robustgee._reporting.effects.variances import RESIDUAL, Row, Variances
from robustgee._typing import Array


class LatentVariances(Variances):
    """In the shares of the variance, the family's latent variance stands for that of the errors."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        information = analysis.fit.model.variance_information()
        assert isinstance(information, FamilyInformation)
        self._information = information

    def _mean_variances(self, theta: Array) -> Array:
        return np.append(super()._mean_variances(theta)[:-1], self._structure.variance)

    def _rows_of_errors(self, alpha: float) -> list[Row]:
        """An estimated dispersion, with the model's standard error or the sandwich's, whichever is larger."""
        model = self._information.model
        density = model.density
        if density.is_bounded or not len(density.further):
            return []
        model_errors = errors = np.sqrt(self._information.covariance[-1:, -1])
        if self._uncertainty.influences is not None:
            errors = np.maximum(model_errors, np.linalg.norm(self._information.influences()[:, -1]))
        estimates = Linearized(density.further, model_errors, errors)
        noise = variances.noise_in(estimates, np.array([model.panel.n_rows]))
        limits = variances.variance_limits(estimates, noise, alpha)[0]
        return [Row(RESIDUAL, "dispersion", "variance", np.concatenate([density.further, errors, limits]))]
