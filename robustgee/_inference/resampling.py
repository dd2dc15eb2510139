"""Refits to resampled subjects. Each re-estimates the scale and the working structure."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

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
    """(K, r): the coefficients without each subject in turn."""
    start = fit.solution.coef if fit.solver.resumes or fit.anchored else None
    return _replicate(
        partial(_without, fit.solver, fit.panel, start), fit, fit.panel.n_subjects, options, "Leaving out subjects"
    )


def bootstrap(fit: Fit, options: Resampling) -> Array:
    """(n_boot, r): the coefficients of each sample of subjects."""
    refit = partial(_resampled, fit.solver, fit.panel, fit.solution.coef, options.seed)
    return _replicate(refit, fit, options.n_boot, options, "Bootstrap")


def _without(solver: Solver, panel: Panel, start: Array | None, subject: int) -> Array | None:
    solution = solver.solve(panel.take_subjects(np.delete(np.arange(panel.n_subjects), subject)), start)
    return solution.coef if solution.converged else None


def _resampled(solver: Solver, panel: Panel, start: Array, seed: int, number: int) -> Array | None:
    """Each replicate has its own random stream, so the worker cannot matter."""
    subjects = np.random.default_rng([seed, number]).integers(panel.n_subjects, size=panel.n_subjects)
    return solver.replicate(panel.take_subjects(subjects), start)


def _batch(refit: Callable[[int], Array | None], numbers: range, n_coef: int) -> Array:
    """Some replicates, NaN where they fail."""
    coefs = np.full((len(numbers), n_coef), np.nan)
    for row, number in enumerate(numbers):
        with suppress(FitError):
            if (coef := refit(number)) is not None:
                coefs[row] = coef
    return coefs


def _replicate(refit: Callable[[int], Array | None], fit: Fit, count: int, options: Resampling, title: str) -> Array:
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # The text bar serves as well.
        from tqdm.auto import tqdm

    length, n_coef = min(max(_ROWS_PER_TASK // fit.panel.n_rows, 1), max(count // 16, 1)), len(fit.solution.coef)
    tasks = (delayed(_batch)(refit, range(count)[first : first + length], n_coef) for first in range(0, count, length))
    try:
        parallel = Parallel(n_jobs=options.n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend returns all its results at once.
        parallel = Parallel(n_jobs=options.n_jobs)
    parts = []
    with tqdm(
        total=count, desc=title, delay=_BAR_DELAY, leave=False, disable=not (options.progress and _is_watched())
    ) as bar:
        for part in parallel(tasks):
            parts.append(part)
            bar.update(len(part))
    return np.concatenate(parts)


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
