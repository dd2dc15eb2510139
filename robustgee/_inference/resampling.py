"""Refits to resampled subjects. Each re-estimates the scale and the working structure."""

import warnings
from dataclasses import dataclass

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Solver
from robustgee._inference.fit import Fit
from robustgee._messages import whole_number
from robustgee._typing import Array
from robustgee.exceptions import FitError

_ROWS_PER_TASK = 20_000
_BAR_DELAY = 2  # seconds


@dataclass(frozen=True)
class Resampling:
    n_boot: int = 1000
    seed: int = 0
    n_jobs: int = 1
    progress: bool = True

    @classmethod
    def of(cls, n_boot: int, seed: int, n_jobs: int, progress: bool) -> "Resampling":
        if n_jobs == 0:
            raise ValueError("n_jobs must be a number of workers, or -1 for one per core.")
        n_jobs = whole_number("n_jobs", n_jobs, -1000)
        return cls(whole_number("n_boot", n_boot, 2), whole_number("seed", seed, 0), n_jobs, progress)


def deletions(fit: Fit, options: Resampling) -> Array:
    """(K, r): the coefficients without each subject in turn, exactly as a new fit would find them."""
    return _replicate(fit, fit.panel.n_subjects, None, options, "Leaving out subjects")


def bootstrap(fit: Fit, options: Resampling) -> Array:
    """(n_boot, r): the coefficients of each sample of subjects."""
    return _replicate(fit, options.n_boot, fit.solution.coef, options, "Bootstrap")


def _replicate(fit: Fit, count: int, start: Array | None, options: Resampling, title: str) -> Array:
    """Bootstrap replicates from the given start, or with none the deletions."""
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # The text bar serves as well.
        from tqdm.auto import tqdm

    length = min(max(_ROWS_PER_TASK // fit.panel.n_rows, 1), max(count // 16, 1))
    tasks = (
        delayed(_refit)(fit.solver, fit.panel, start, options.seed, first, min(first + length, count))
        for first in range(0, count, length)
    )
    parts = []
    # disable=None shows the bar in a terminal or notebook, and not in a log file.
    with tqdm(
        total=count, desc=title, delay=_BAR_DELAY, leave=False, disable=None if options.progress else True
    ) as bar:
        for part in Parallel(n_jobs=options.n_jobs, return_as="generator")(tasks):
            parts.append(part)
            bar.update(len(part))
    return np.concatenate(parts)


def _refit(solver: Solver, panel: Panel, start: Array | None, seed: int, first: int, stop: int) -> Array:
    """Some replicates, NaN where they fail. Each has its own random stream, so the worker cannot matter."""
    coefs, everyone = np.full((stop - first, panel.predictor.n_coef), np.nan), np.arange(panel.n_subjects)
    for number in range(first, stop):
        try:
            if start is None:
                solution = solver.solve(panel.take_subjects(np.delete(everyone, number)))
                coef = solution.coef if solution.converged else None
            else:
                subjects = np.random.default_rng([seed, number]).integers(panel.n_subjects, size=panel.n_subjects)
                coef = solver.replicate(panel.take_subjects(subjects), start)
        except FitError:
            continue
        if coef is not None:
            coefs[number - first] = coef
    return coefs
