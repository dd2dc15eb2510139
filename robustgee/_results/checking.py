"""The layer of the results that checks the model: goodness of fit, influence, criteria and plots."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from robustgee._inference import model_checks
from robustgee._inference.covariance import default_type, influences
from robustgee._inference.criteria import criteria
from robustgee._inference.hypotheses import HypothesisTest
from robustgee._inference.resampling import deletions
from robustgee._messages import choose, warn
from robustgee._numerics.linalg import by_row
from robustgee._results import plots
from robustgee._results.estimates import resampling_options
from robustgee._results.influence import Influence
from robustgee._results.prediction import Predicting
from robustgee._results.tables import ratio
from robustgee._typing import Array

_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "inverse": links.InversePower,
    "sqrt": links.Sqrt,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
}


class Checking(Predicting):
    def gof_test(self, pieces: Any = None) -> HypothesisTest:
        """Jung and Therneau's test of the mean model.

        With no ``pieces`` it compares the independence fit with the fitted structure, or with an
        unstructured fit if this one is under independence. ``pieces`` like ``[(1, 4), (3, 6)]`` are
        closed ranges of time, each fitted under independence. They have more power against a bend.
        """
        if pieces is None:
            return model_checks.global_test(self._fit, self.cov_type)
        if (
            not isinstance(pieces, list | tuple | np.ndarray)
            or len(pieces) < 2
            or any(np.shape(piece) != (2,) for piece in pieces)
        ):
            raise ValueError("pieces must be two or more closed ranges of time, like [(1, 4), (3, 6)].")
        labels, visit = self.model._dataset.visit_labels, self._fit.panel.visit
        if not labels.is_monotonic_increasing and not all(end in labels for piece in pieces for end in piece):
            raise ValueError(f"The ends of the pieces must be among the visits {list(labels)}.")
        spans = [labels.slice_locs(*piece) for piece in pieces]
        return model_checks.piecewise_test(
            self._fit, [(visit >= first) & (visit < stop) for first, stop in spans], self.cov_type
        )

    def link_test(self, alternative: Any = None) -> HypothesisTest:
        """Pregibon's test of the link: against a link or its name, or with none against curvature."""
        if isinstance(alternative, str):
            alternative = _LINKS[choose("link", alternative, _LINKS)]()
        if not (alternative is None or isinstance(alternative, links.Link)):
            raise TypeError(f"alternative must be a statsmodels link instance or one of {', '.join(_LINKS)}.")
        return model_checks.link_test(self._fit, alternative, self.cov_type)

    def _criteria(self, scale: float | None) -> tuple[float, float, float]:
        if scale is not None and not scale > 0:
            raise ValueError(f"scale must be a positive variance, not {scale!r}.")
        return criteria(self._fit, self._fit.covariance(default_type(self._fit.solution.equation)).matrix, scale)

    def qic(self, scale: float | None = None) -> tuple[float, float]:
        """Robust QIC and QICu. Smaller is better, among fits to the same rows and family.

        QIC chooses terms and working structures, and QICu terms only. Unlike statsmodels', they need no
        common ``scale``: without one each model pays for its own.
        """
        return self._criteria(scale)[:2]

    def cic(self) -> float:
        """Robust CIC: the variance of the coefficients, relative to that from independent rows."""
        return self._criteria(None)[2]

    def get_hat_matrix_diag(self) -> pd.Series:
        """Each row's leverage in the whitened design."""
        return self._by_row(self._fit.leverage.by_row, "leverage")

    def _standardized(self) -> Array:
        """In the panel's order. The fitted mean's model-based variance is taken off the residual's."""
        panel, solution = self._fit.panel, self._fit.solution
        slope = self._fit.solver.law.mean(panel, solution.coef)[1]
        gradient = by_row(slope / solution.spread, panel.predictor.jacobian(solution.coef))
        explained = ((gradient @ solution.equation.naive) * gradient).sum(axis=1)
        return (panel.endog - solution.mean) / solution.spread / np.sqrt(1 - np.minimum(explained, 0.9))

    def get_influence(self, method: str = "auto", *, n_jobs: int = 1, progress: bool = True) -> Influence:
        """Each subject's influence on the coefficients, and each row's standardised residual.

        ``method="exact"`` refits without each subject, and ``"one_step"`` takes one Newton step from the
        fit. ``"auto"`` is exact up to 100 subjects and 2,000 rows.
        """
        fit, method = self._fit, choose("method", method, ("auto", "exact", "one_step"))
        panel, size = fit.panel, len(fit.solution.coef)
        if method == "auto":
            method = "exact" if panel.n_subjects <= 100 and panel.n_rows <= 2000 else "one_step"
        if method == "exact":
            changes = fit.solution.coef - deletions(fit, resampling_options(2, 0, n_jobs, progress))
        else:
            changes = influences("bias_reduced", panel, fit.solution.equation, fit.leverage)
            changes[[subject for subject, _ in fit.leverage.saturated()]] = np.nan
        if failed := int(np.isnan(changes).any(axis=1).sum()):
            warn(
                f"The model cannot be fitted without {failed} of the subjects. Their influence is NaN, and "
                "may be the largest."
            )
        wdbeta = ((changes @ np.linalg.pinv(self._covariance.matrix, hermitian=True)) * changes).sum(axis=1)
        dfbeta = pd.DataFrame(changes @ self._basis.T, self.model._dataset.subject_labels, self._names)
        return Influence(
            method,
            dfbeta,
            dfbeta * ratio(np.ones(len(self.params)), self.bse),
            self._by_subject(wdbeta, "wdbeta"),
            self._by_subject(special.fdtrc(size, max(panel.n_rows - size - 1, 1), wdbeta), "pvalue"),
            4 * size / panel.n_subjects,
            self._by_subject(fit.leverage.by_subject, "leverage"),
            self.get_hat_matrix_diag(),
            self._by_row(self._standardized(), "resid_standardized"),
        )

    def sensitivity_params(self, dep_params_first: Any, dep_params_last: Any, num_steps: int) -> list[Any]:
        """Refits with the working structure held at evenly spaced values from the first to the last."""
        held = np.linspace(dep_params_first, dep_params_last, num_steps)
        return [self.model._fit_holding(self._fit.panel, value, self._fit_options, self.cov_type) for value in held]

    params_sensitivity = sensitivity_params

    def _scene(self, by: Any = None) -> plots.Scene:
        return plots.Scene.of(self._fit, self._standardized(), self.model._dataset, self.model._order, by)

    def plot_profiles(self, by: Any = None, ax: Any = None) -> Any:
        """Each subject's responses over time, the mean fitted curves, and the down-weighted rows.

        ``by`` is a column name or an array that splits the rows into groups. The default is the formula's
        first between-subject column with at most six values. Every plot draws on ``ax`` if given, and
        returns the figure.
        """
        return plots.draw(plots.profiles, ax, self._scene(by))

    def plot_residuals(self, against: str = "fit", ax: Any = None) -> Any:
        """Standardised residuals against ``"fit"`` or ``"visit"``."""
        painter = {"fit": plots.residuals_by_fit, "visit": plots.residuals_by_visit}[
            choose("against", against, ("fit", "visit"))
        ]
        return plots.draw(painter, ax, self._scene())

    def plot_qq(self, by: Any = None, ax: Any = None) -> Any:
        """Normal quantile plot of the standardised residuals, by group as in ``plot_profiles``."""
        return plots.draw(plots.quantiles, ax, self._scene(by))

    def plot_weights(self, ax: Any = None) -> Any:
        """Each row's robust weight by subject, with the lowest labelled."""
        return plots.draw(plots.weights, ax, self._scene())

    def plot_influence(self, method: str = "auto", ax: Any = None) -> Any:
        """WDBETA by subject, with the flagged subjects labelled. ``method`` is as in ``get_influence``."""
        return plots.draw(plots.influence, ax, self.get_influence(method))

    def plot_diagnostics(self, by: Any = None, ax: Any = None) -> Any:
        """Residuals by fit and by visit, the Q-Q plot and the weights. ``ax`` is four axes, or one to divide."""
        return plots.diagnostics(self._scene(by), ax)
