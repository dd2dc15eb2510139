"""What the benchmarks share: options, parallel runs with progress, and tables."""

import argparse
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from cells import unpacked
from joblib import Parallel, delayed
from records import ROOT, TABLES, TIMED, code_origin, machine, probe_origin, record
from tqdm import tqdm

import robustgee as rg

DATA = Path(os.environ.get("ROBUSTGEE_DATA", ROOT.parent / "shared" / "data"))
FORMULA = "y ~ t * group + x"


@dataclass
class Bench:
    quick: bool
    jobs: int
    #: The first line of each table that is written, or None if none is.
    record: str | None

    def runs(self, full):
        return max(full // 50, 10) if self.quick else full

    def repeat(self, function, runs, title, **cell):
        """A frame with one row of ``function(seed, **cell)`` per run. Each cell has its own seeds."""
        stream = _stream(title)
        batches = np.array_split(np.arange(self.runs(runs)), min(self.runs(runs), 40))
        tasks = (delayed(_batch)(function, stream, batch, cell) for batch in batches)
        found = tqdm(Parallel(self.jobs, return_as="generator")(tasks), title, len(batches), leave=False, disable=None)
        return pd.DataFrame([row for batch in found for row in batch])

    def table(self, name, frame, digits=1):
        """Print a Markdown table and, with --write, put it where the manual includes it."""
        frame = pd.DataFrame(frame)
        cells = frame.map(
            lambda value: "" if pd.isna(value) else f"{value:.{digits}f}" if isinstance(value, float) else str(value)
        )
        cells = unpacked(name, cells.rename(columns=str))
        rows = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
        text = "\n".join("| " + " | ".join(row) + " |" for row in rows) + "\n"
        print(f"\n{name}\n\n{text}", flush=True)
        if self.record:
            (TABLES / f"{name}.md").write_text(f"{self.record}\n\n{text}")


class Probe:
    """Stands in for a Bench. It takes the first runs of each cell, and keeps their numbers and those of their fits."""

    quick = False
    record = None
    RUNS = 2

    def __init__(self):
        self.numbers = []

    def runs(self, full):
        self.numbers.append(full)
        return self.RUNS

    def repeat(self, function, runs, title, **cell):
        rows = _batch(function, _stream(title), range(self.runs(runs)), cell)
        for row in rows:
            for value in row.values() if isinstance(row, dict) else [row]:
                self.numbers.extend(np.arcsinh(np.ravel(value).astype(float)))
        return pd.DataFrame(rows)

    def table(self, name, frame, digits=1):
        self.numbers.extend(pd.DataFrame(frame).shape)

    def note_fit(self, results):
        self.numbers.extend(np.asarray(results.tvalues))
        self.numbers.extend(np.log(np.asarray(results.bse)))
        self.numbers.extend(np.log(results.df_inference))


def origin(script, part):
    """What the tables of one part of a script record about the code that wrote them."""
    if TIMED & {script, part.__name__}:
        return code_origin(script)
    probe, build_results = Probe(), rg.RobustGEEResults.__init__

    def build_and_note(results, *arguments):
        build_results(results, *arguments)
        probe.note_fit(results)

    with mock.patch.object(rg.RobustGEEResults, "__init__", build_and_note), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        part(probe)
    return probe_origin(probe.numbers)


def _stream(title):
    return int.from_bytes(title.encode(), "little") % 2**32


def _batch(function, stream, seeds, cell):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function([stream, int(seed)], **cell) for seed in seeds]


def attempt(fit):
    """The results of ``fit()``, or None if it refuses the data or does not converge."""
    try:
        results = fit()
    except rg.FitError:
        return None
    return results if getattr(results, "converged", True) else None


def design(data):
    """The response, design matrix, subjects and times of FORMULA, which skips the formula's cost in long runs."""
    t, group = data.t.to_numpy(), data.group.to_numpy()
    return (
        data.y.to_numpy(),
        np.column_stack([np.ones(len(t)), t, group, t * group, data.x]),
        data.subject.to_numpy(),
        t,
    )


def gls(y, exog, matrix):
    """Generalised least squares with the true visit-by-visit matrix, on complete visits."""
    whiten = np.linalg.inv(np.linalg.cholesky(matrix))
    table = (whiten @ np.column_stack([exog, y]).reshape(-1, len(matrix), exog.shape[1] + 1)).reshape(len(y), -1)
    return np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]


def rate(outcomes):
    """Each column's share of true outcomes in percent, and how many runs gave no answer."""
    outcomes = outcomes.astype(float)
    failed = outcomes.iloc[:, 0].isna().sum()
    return " / ".join(f"{100 * share:.1f}" for share in outcomes.mean()) + (f" ({failed} failed)" if failed else "")


def main(description, parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(part.__name__ for part in parts)}; the default is all"
    )
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the runs, or the smaller sizes")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; the default is one per core")
    parser.add_argument("--write", action="store_true", help="rewrite the manual's tables in docs/tables")
    options = parser.parse_args()
    if set(options.parts) - {part.__name__ for part in parts}:
        parser.error("unknown part")
    if options.quick and options.write:
        parser.error("quick figures are too rough for the manual")
    print(machine())
    script = Path(sys.argv[0]).stem
    for part in parts:
        if not options.parts or part.__name__ in options.parts:
            first_line = record(script, part.__name__, origin(script, part)) if options.write else None
            part(Bench(options.quick, options.jobs, first_line))
