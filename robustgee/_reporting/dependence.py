"""The fitted working structure as matrices over the visits, and refits with that structure held at other values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import StudyFit
from robustgee._data.panel.layout import Layout
from robustgee._messages import NotAvailable
from robustgee._numerics.linalg import to_correlation
from robustgee._reporting.effects.table import random_structure
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS


def _working_matrix(analysis: Analysis) -> Array:
    """The working matrix of a subject who is seen at every visit."""
    dataset = analysis.study.dataset
    times = dataset.visit_times
    if len(times) > MOST_VISITS:
        raise NotAvailable(
            f"There are over {MOST_VISITS} distinct times, so no matrix is formed. Use cov_struct.dep_params."
        )
    visits = np.arange(len(times))
    levels = None if dataset.levels is None else _by_visit(analysis, dataset.levels)
    effects = None if dataset.effects is None else _by_visit(analysis, dataset.effects)
    crossed = None if dataset.random is None else dataset.random.crossed
    one_subject = Layout(np.array([0, len(times)]), visits, times, levels=levels, effects=effects, crossed=crossed)
    structure = analysis.estimates.structure
    error_spread = None if dataset.random is None else random_structure(analysis).error_spread
    if error_spread is not None:
        by_visit = _by_visit(analysis, analysis.study.by_row(error_spread)[:, None])
        structure = structure.with_values(error_spread=np.ravel(by_visit))
    return structure.working_matrix(one_subject, visits[None])[0]


def _by_visit(analysis: Analysis, values: Array) -> Array:
    """From a table with a row for each row of the data, the row that all subjects share at each visit."""
    dataset = analysis.study.dataset
    by_visit = np.empty((len(dataset.visit_times), values.shape[1]), values.dtype)
    by_visit[analysis.fit.panel.visit] = values[analysis.study.order]
    if not np.allclose(by_visit[dataset.visit], values):
        raise NotAvailable(
            "The levels, random effects or spreads do not follow the visits, so there is no one matrix. Use cov_struct."
        )
    return by_visit


def working_correlation(analysis: Analysis) -> pd.DataFrame:
    return analysis.study.visit_frame(to_correlation(_working_matrix(analysis)))


def within_covariance(analysis: Analysis) -> pd.DataFrame:
    """The working matrix, with each row and column multiplied by the spread at its visit."""
    grid = analysis.fit.panel.grid
    spread = analysis.fit.solution.spread
    matrix = _working_matrix(analysis)
    visit_spread = np.empty(grid.n_visits)
    visit_spread[grid.column] = spread
    if not np.allclose(visit_spread[grid.column], spread, atol=0):
        raise NotAvailable("The spread differs by row, so there is no one covariance. Use working_correlation.")
    return analysis.study.visit_frame(matrix * np.outer(visit_spread, visit_spread))


def fit_holding(analysis: Analysis, dep_params: Array | float) -> StudyFit:
    """Fit the model again, with the working structure held at the given value."""
    fit = analysis.fit
    specification = analysis.study.specification
    if not specification.structure.correlates:
        raise ValueError("An independence fit has no dependence parameter to vary. Use another cov_struct.")
    specification = replace(specification, structure=specification.structure.with_values(dep_params=dep_params))
    study = replace(analysis.study, specification=specification)
    options = replace(analysis.options, dep_updates=0)
    solver = specification.solver(study.law, options)
    solution = solver.solve(fit.panel, fit.start_for(fit.panel))
    return StudyFit(
        solver.settled(solution), fit.panel, solution, study, options, analysis.constraints, anchored=fit.anchored
    )
