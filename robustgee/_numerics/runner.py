"""Many fits of one model, in batches through joblib. Resampling, simulation and ``fit_each`` all run here."""

import pickle
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from robustgee._messages import whole_number
from robustgee._typing import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Speed only: a batch holds as many fits as have about this many rows together.
_ROWS_PER_BATCH = 20_000
# Speed only: batches are kept small enough that there are this many, where the fits allow it.
_FEWEST_BATCHES = 16
# The progress bar appears after this many seconds.
_BAR_DELAY = 2


def checked_jobs(n_jobs: int) -> int:
    if n_jobs == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for one per core.")
    return whole_number("n_jobs", n_jobs, -1000)


def run_each(
    task: Callable[[Item], Outcome], items: Sequence[Item], n_rows: int, n_jobs: int, progress: bool, title: str
) -> list[Outcome]:
    """The task's outcome for each item, in order. ``n_rows`` is the size of one fit.

    The task holds all that the fits share. It must draw any random numbers from a seed that its item gives, so that
    the outcomes do not depend on the workers.
    """
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # The text bar serves as well.
        from tqdm.auto import tqdm

    parcel: Any = task
    if effective_n_jobs(n_jobs) > 1:
        # A large array goes to the workers only once: joblib maps it from a file, and Dask scatters it.
        parcel = np.frombuffer(pickle.dumps(wrap_non_picklable_objects(task, keep_wrapper=False)), np.uint8)
    size = max(min(_ROWS_PER_BATCH // n_rows, len(items) // _FEWEST_BATCHES), 1)
    batches = (delayed(_run_batch)(parcel, items[first : first + size]) for first in range(0, len(items), size))
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend returns all its results at once.
        parallel = Parallel(n_jobs=n_jobs)

    shows_bar = progress and _is_interactive()
    outcomes: list[Outcome] = []
    with tqdm(total=len(items), desc=title, delay=_BAR_DELAY, leave=False, disable=not shows_bar) as bar:
        for of_batch in parallel(batches):
            outcomes += of_batch
            bar.update(len(of_batch))
    return outcomes


def _run_batch(parcel: Array | Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    task = parcel if callable(parcel) else pickle.loads(parcel.tobytes())
    return [task(item) for item in items]


def _is_interactive() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log file."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
