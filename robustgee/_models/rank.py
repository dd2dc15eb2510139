"""RankGEE: rank-based estimation."""

from typing import Any

from robustgee._data.curves import NonlinearMean
from robustgee._data.dataset import Dataset
from robustgee._messages import choose
from robustgee._models.base import RobustModel
from robustgee._models.robust import check_mean
from robustgee._results.special import RankGEEResults
from robustgee._results.tables import number
from robustgee._solvers.laws import Law
from robustgee._solvers.rank import RankSolver
from robustgee._solvers.solution import Solution
from robustgee.norms import RankScores, Wilcoxon
from robustgee.norms._resolve import resolve_norm


class RankGEE(RobustModel):
    """GEE that minimises a rank dispersion, for continuous responses.

    Parameters
    ----------
    endog, exog, groups, time, family, cov_struct, missing, offset, exposure, weights, scale_by, mean
        As in :class:`RobustGEE`. The gamma and inverse Gaussian families supply a link and a variance
        function only: the fit describes the centre of the responses, which is below a skewed mean.
    norm : str or RankScores
        "wilcoxon", "normal_scores", or :class:`robustgee.norms.RankScores` of any score function.
    leverage : None, "gr" or "hbr"
        Weights against outlying covariates. "hbr" spares those that fit the model; it takes Wilcoxon
        scores, a linear predictor, no case weights and at most 20,000 rows.
    intercept : "signed_rank" or "median"
        How the residuals are centred. The first is more efficient, and the second suits skewed errors.
    """

    __module__ = "robustgee"
    _title = "Rank-based GEE"
    _function = "rank_gee"
    _results_class = RankGEEResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "drop",
        offset: Any = None,
        exposure: Any = None,
        *,
        weights: Any = None,
        norm: Any = "wilcoxon",
        scale_by: str | None = None,
        leverage: str | None = None,
        intercept: str = "signed_rank",
        mean: NonlinearMean | None = None,
        **unknown: Any,
    ) -> None:
        self._setup(locals())

    def _configure(self, **options: Any) -> None:
        norm = options["norm"]
        norm = (
            RankScores(norm)
            if callable(norm) and not isinstance(norm, type) and not hasattr(norm, "psi")
            else resolve_norm(norm)
        )
        if not isinstance(norm, RankScores):
            raise ValueError(f"{norm!r} is not a rank norm. Use 'wilcoxon' or 'normal_scores', or fit with robust_gee.")
        self.norm, self._mean = norm, check_mean(options["mean"])
        self._options = {
            "norm": norm,
            "scale_by": choose("scale_by", options["scale_by"], (None, "visit", "mean")),
            "leverage": choose("leverage", options["leverage"], (None, "gr", "hbr")),
            "intercept": choose("intercept", options["intercept"], ("signed_rank", "median")),
            "mean": self._mean,
        }

    def _check(self, dataset: Dataset) -> None:
        self._refuse_binary(dataset)
        if self._law.discrete:
            raise ValueError(
                "rank_gee needs a continuous response. For counts use robust_gee, which corrects for their skew."
            )
        plain = isinstance(self.norm, Wilcoxon) and self._mean is None and dataset.weights is None
        if self._options["leverage"] == "hbr" and not plain:
            raise ValueError("leverage='hbr' takes Wilcoxon scores, with no mean and no weights. Use leverage='gr'.")

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> RankSolver:
        chosen = {name: self._options[name] for name in ("scale_by", "leverage", "intercept")}
        return RankSolver(
            self.norm, Law(self.family), self._structure, maxiter=maxiter, dep_updates=dep_updates, seed=seed, **chosen
        )

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        shown = (("Intercept", "intercept"), ("Scale by", "scale_by"), ("Leverage", "leverage"))
        header = [
            ("Norm:", repr(self.norm)),
            *((f"{name}:", self._options[key]) for name, key in shown if self._options[key]),
        ]
        notes = [f"Rank scale tau: {number(solution.details['tau'])}."]
        if not self._law.is_gaussian:
            notes.append("The fit describes the centre of the responses, which lies below the mean of skewed ones.")
        return header, notes
