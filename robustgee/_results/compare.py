"""Fits side by side."""

from typing import Any

import numpy as np
import pandas as pd


def compare(*results: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Set fits side by side, to see whether robustness mattered.

    Parameters
    ----------
    *results
        Fitted results from robustgee or statsmodels. A single robust fit is set beside the classical
        GEE with the same rows, family and working structure.
    names : list of str, optional
        Headings. The default is the models' class names.

    Returns
    -------
    DataFrame
        One row per coefficient, with ``coef``, ``std err`` and ``pvalue`` under each fit. Every fit after
        the first also has ``shift``: its coefficient minus the first fit's, in its own standard errors.
    """
    if not results or not all(hasattr(result, "bse") and hasattr(result, "model") for result in results):
        raise TypeError("compare takes fitted results, as in compare(classical.fit(), robust.fit()).")
    headings = [type(result.model).__name__ for result in results]
    if len(results) == 1:
        if not hasattr(results[0].model, "_classical"):
            raise TypeError("compare needs two fits, or one from robustgee.")
        results, headings = (results[0].model._classical(results[0]._fit.panel), *results), ["Classical", *headings]
    headings = list(
        names or (f"{name} {i + 1}" if headings.count(name) > 1 else name for i, name in enumerate(headings))
    )
    if len(set(headings)) != len(results):
        raise ValueError(f"names must be {len(results)} different headings.")
    tables: list[pd.DataFrame] = []
    for result in results:
        columns = {"coef": result.params, "std err": result.bse, "pvalue": result.pvalues}
        table = pd.DataFrame(
            {name: np.asarray(values) for name, values in columns.items()}, result.model.data.param_names
        )
        if tables:
            table["shift"] = (table["coef"] - tables[0]["coef"].reindex(table.index)) / table["std err"].where(
                table["std err"] > 0
            )
        tables.append(table)
    return pd.concat(tables, axis=1, keys=headings)
