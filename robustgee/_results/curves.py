"""The difference between two groups' growth curves."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.design import Design
from robustgee._estimators.growth.specification import GrowthSpecification
from robustgee._inference.reference import critical_value, ratio, two_sided
from robustgee._messages import suggest
from robustgee._typing import Array, Values

Group = Mapping[str, object] | Values


def group_difference(
    analysis: Analysis, first: Group, second: Group, times: Values | None, alpha: float
) -> pd.DataFrame:
    dataset, within = analysis.study.dataset, cast(GrowthSpecification, analysis.study.specification).within
    index = dataset.visit_labels if times is None else pd.Index(times, name=dataset.visit_labels.name)
    if (
        within is not None
        and times is None
        and np.asarray(first).size == np.asarray(second).size == len(analysis.estimates.params) // len(within)
    ):
        matrix = np.kron(np.asarray(first) - np.asarray(second), within.T)
    elif dataset.design is not None and isinstance(first, Mapping) and isinstance(second, Mapping):
        matrix = _curve(analysis, dataset.design, first, times) - _curve(analysis, dataset.design, second, times)
    else:
        raise ValueError(
            "Give two dicts like {'male': 1} for a formula model, or two rows of A and no times for one from matrices."
        )
    effect, error, df = matrix @ analysis.estimates.params, analysis.errors(matrix), analysis.df_of(matrix)
    reach = critical_value(df, alpha) * error
    columns = {"difference": effect, "se": error, "ci_lower": effect - reach, "ci_upper": effect + reach}
    return pd.DataFrame(columns | {"pvalue": two_sided(ratio(effect, error), df), "df": df}, index)


def _curve(analysis: Analysis, design: Design, group: Mapping[str, object], times: Values | None) -> Array:
    dataset, n_visits = analysis.study.dataset, analysis.fit.panel.grid.n_visits
    frame, time = design.frame, dataset.sources.get("time")
    for name in group.keys() - set(frame.columns):
        raise ValueError(f"{name!r} is not a column of the formula. {suggest(name, frame.columns)}")
    rows: dict[str, object] = {}
    for name, column in frame.items():
        by_visit = column.groupby(dataset.visit)
        if name in group:
            rows[name] = group[name]
        elif name == time and times is not None:
            rows[name] = pd.Index(times).array
        elif by_visit.nunique().max() == 1:
            if times is not None:
                raise ValueError(f"times cannot be used, since {name!r} follows the visits but is not the time column.")
            rows[name] = by_visit.first().to_numpy()
        else:
            rows[name] = column.median() if column.dtype.kind == "f" else column.mode()[0]
    return design.transform(pd.DataFrame(rows, index=range(n_visits if times is None else len(pd.Index(times)))))[0]
