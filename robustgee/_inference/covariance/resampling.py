"""Refits to resampled subjects. Each re-estimates the scale and the working structure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solver import Solver
from robustgee._inference.fit import Fit
from robustgee._messages import whole_number
from robustgee._numerics.runner import checked_jobs, run_each
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A function from the number of a replicate to its coefficients, or to None if it does not converge.
_Refit: TypeAlias = Callable[[int], Array | None]


@dataclass(frozen=True)
class Resampling:
    """The options of ``fit`` that concern the jackknife and the bootstrap."""

    n_boot: int = 1000
    seed: int = 0
    n_jobs: int = 1
    progress: bool = True

    @classmethod
    def of(cls, n_boot: int, seed: int, n_jobs: int, progress: bool) -> "Resampling":
        """Check the options as a user gave them."""
        n_jobs = checked_jobs(n_jobs)
        n_boot = whole_number("n_boot", n_boot, 2)
        seed = whole_number("seed", seed, 0)
        return cls(n_boot, seed, n_jobs, progress)


def deletions(fit: Fit, options: Resampling) -> Array:
    """(K, r): the coefficients without each subject in turn, NaN where the refit fails."""
    start = fit.solution.coef if fit.solver.resumes or fit.anchored else None
    refit = partial(_refit_without_subject, fit.solver, fit.panel, start)
    return _run_replicates(refit, fit, fit.panel.n_subjects, options, "Leaving out subjects")


def bootstrap(fit: Fit, options: Resampling) -> Array:
    """(n_boot, r): the coefficients of each sample of K subjects drawn with replacement, NaN where the refit fails."""
    refit = partial(_refit_bootstrap_sample, fit.solver, fit.panel, fit.solution.coef, options.seed)
    return _run_replicates(refit, fit, options.n_boot, options, "Bootstrap")


def _refit_without_subject(solver: Solver, panel: Panel, start: Array | None, subject: int) -> Array | None:
    others = panel.take_subjects(np.delete(np.arange(panel.n_subjects), subject))
    solution = solver.solve(others, start)
    return solution.coef if solution.converged else None


def _refit_bootstrap_sample(solver: Solver, panel: Panel, start: Array, seed: int, number: int) -> Array | None:
    # Each replicate has a separate random stream, so the answer does not depend on which worker runs it.
    generator = np.random.default_rng([seed, number])
    subjects = generator.integers(panel.n_subjects, size=panel.n_subjects)
    return solver.replicate(panel.take_subjects(subjects), start)


def _unless_failed(refit: _Refit, number: int) -> Array | None:
    try:
        return refit(number)
    except FitError:
        return None


def _run_replicates(refit: _Refit, fit: Fit, n_replicates: int, options: Resampling, title: str) -> Array:
    task = partial(_unless_failed, refit)
    coefs = run_each(task, range(n_replicates), fit.panel.n_rows, options.n_jobs, options.progress, title)
    failed = np.full(len(fit.solution.coef), np.nan)
    return np.array([failed if coef is None else coef for coef in coefs])
