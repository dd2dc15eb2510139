"""Refits to resampled subjects. Each re-estimates the scale and the working structure."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solver import Solver
from robustgee._inference.fit import Fit
from robustgee._messages import whole_number
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Speed only: a worker's task holds as many replicates as have about this many rows together.
_ROWS_PER_TASK = 20_000
# Speed only: tasks are kept small enough that there are this many, where the replicates allow it.
_FEWEST_TASKS = 16
# The progress bar appears after this many seconds.
_BAR_DELAY = 2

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
        if n_jobs == 0:
            raise ValueError("n_jobs must be a number of workers, or -1 for one per core.")
        n_jobs = whole_number("n_jobs", n_jobs, -1000)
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


def _run_batch(refit: _Refit, numbers: range, n_coef: int) -> Array:
    """One worker's task: the coefficients of the numbered replicates, NaN where they fail."""
    coefs = np.full((len(numbers), n_coef), np.nan)
    for row, number in enumerate(numbers):
        with suppress(FitError):
            coef = refit(number)
            if coef is not None:
                coefs[row] = coef
    return coefs


def _run_replicates(refit: _Refit, fit: Fit, n_replicates: int, options: Resampling, title: str) -> Array:
    """The coefficients of all the replicates, computed in batches through joblib, under a progress bar."""
    from joblib import Parallel, delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # The text bar serves as well.
        from tqdm.auto import tqdm

    batch_size = max(min(_ROWS_PER_TASK // fit.panel.n_rows, n_replicates // _FEWEST_TASKS), 1)
    numbers = range(n_replicates)
    batches = (numbers[first : first + batch_size] for first in numbers[::batch_size])
    tasks = (delayed(_run_batch)(refit, batch, len(fit.solution.coef)) for batch in batches)
    try:
        parallel = Parallel(n_jobs=options.n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend returns all its results at once.
        parallel = Parallel(n_jobs=options.n_jobs)

    shows_bar = options.progress and _is_interactive()
    results = []
    with tqdm(total=n_replicates, desc=title, delay=_BAR_DELAY, leave=False, disable=not shows_bar) as bar:
        for coefs in parallel(tasks):
            results.append(coefs)
            bar.update(len(coefs))
    return np.concatenate(results)


def _is_interactive() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
