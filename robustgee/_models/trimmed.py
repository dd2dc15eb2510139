"""TrimmedGEE: a high-breakdown fit."""

from typing import Any

from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._inference.fit import Fit
from robustgee._models.base import RobustModel, check_refine
from robustgee._solvers.laws import Normal
from robustgee._solvers.solution import Solution
from robustgee._solvers.trimmed import PublishedTrimmedSolver, TrimmedSolver


class TrimmedGEE(RobustModel):
    """GEE that withstands many outliers and bad leverage points, for Gaussian, Poisson and gamma responses.

    Parameters
    ----------
    endog, exog, groups, time, family, cov_struct, missing, offset, exposure, weights
        As in :class:`RobustGEE`.
    keep : float, optional
        The share of rows that trimming keeps, from 0.5 to 1. The default is 0.5, which resists the most
        outliers and costs no efficiency, since every row that fits is taken back. It is 0.75 under
        ``refine=False``.
    refine : bool
        True finishes with a bias-corrected biweight step. False is Herawati and Nisa's published
        algorithm, which is biased for skewed families and whose standard errors are too small.
    """

    __module__ = "robustgee"
    _title = "Trimmed GEE"
    _function = "trimmed_gee"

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
        keep: float | None = None,
        refine: bool = True,
        **unknown: Any,
    ) -> None:
        self._setup(locals())

    def _configure(self, **options: Any) -> None:
        refine, keep = check_refine(options["refine"]), options["keep"]
        if keep is None:
            keep = 0.5 if refine else 0.75
        if isinstance(keep, str | bool) or not 0.5 <= keep <= 1:
            raise ValueError(f"keep is the share of rows to keep, from 0.5 to 1, not {keep!r}.")
        self._options = {"keep": float(keep), "refine": refine}

    def _check(self, dataset: Dataset) -> None:
        self._refuse_binary(dataset)
        if not isinstance(self.family, families.Gaussian | families.Poisson | families.Gamma):
            raise ValueError(
                "trimmed_gee takes the Gaussian, Poisson and gamma families. Use robust_gee with norm='tukey'."
            )

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> TrimmedSolver:
        options = (self._structure, self._options["keep"], maxiter, dep_updates, seed)
        if not self._options["refine"]:
            return PublishedTrimmedSolver(self._law, *options)
        return TrimmedSolver(Normal(self.family) if self._law.is_gaussian else self._law, *options)

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        norm = "Tukey(c=4.685)" if self._options["refine"] else "trimming, as published"
        return [
            ("Norm:", norm),
            ("Share kept:", f"{self._options['keep']:g}" + " at the start" * self._options["refine"]),
        ], []

    def _cautions(self, fit: Fit) -> list[str]:
        if self._options["refine"]:
            return super()._cautions(fit)
        return [
            "refine=False is the published algorithm. It is biased for skewed families such as the Poisson and gamma, "
            "and its standard errors ignore the trimming and are too small. Report the default, refine=True."
        ]
