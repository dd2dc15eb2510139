"""The fitted working structure, as matrices over the visits."""

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.layout import Layout
from robustgee._messages import NotAvailable
from robustgee._numerics.linalg import to_correlation
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS


def _working_matrix(analysis: Analysis) -> Array:
    """That of a subject who is seen at every visit."""
    times = analysis.study.dataset.visit_times
    if len(times) > MOST_VISITS:
        raise NotAvailable(
            f"There are over {MOST_VISITS} distinct times, so no matrix is formed. Use cov_struct.dep_params."
        )
    visits, dataset = np.arange(len(times)), analysis.study.dataset

    def by_visit(values: Array | None) -> Array | None:
        if values is None:
            return None
        typical = np.empty((len(times), values.shape[1]), values.dtype)
        typical[analysis.fit.panel.visit] = values[analysis.study.order]
        if not np.allclose(typical[dataset.visit], values):
            raise NotAvailable(
                "The levels or random effects do not follow the visits, so there is no one matrix. Use cov_struct."
            )
        return typical

    layout = Layout(
        np.array([0, len(times)]), visits, times, levels=by_visit(dataset.levels), effects=by_visit(dataset.effects)
    )
    return analysis.estimates.structure.working_matrix(layout, visits[None])[0]


def working_correlation(analysis: Analysis) -> pd.DataFrame:
    return analysis.study.visit_frame(to_correlation(_working_matrix(analysis)))


def within_covariance(analysis: Analysis) -> pd.DataFrame:
    grid, spread = analysis.fit.panel.grid, analysis.fit.solution.spread
    matrix, by_visit = _working_matrix(analysis), np.empty(grid.n_visits)
    by_visit[grid.column] = spread
    if not np.allclose(by_visit[grid.column], spread, atol=0):
        raise NotAvailable("The spread differs by row, so there is no one covariance. Use working_correlation.")
    return analysis.study.visit_frame(matrix * np.outer(by_visit, by_visit))
