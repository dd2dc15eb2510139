"""Fits side by side."""

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from robustgee._analysis.analysis import Analysis
from robustgee._inference.cov_types import default_type
from robustgee._inference.reference import ratio, two_sided
from robustgee._statsmodels.results import analysis_of
from robustgee._typing import Values


def compare(*results: LikelihoodModelResults, names: list[str] | None = None) -> pd.DataFrame:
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
    tables = [_table(result.model.data.param_names, result.params, result.bse, result.pvalues) for result in results]
    if len(results) == 1:
        if (analysis := analysis_of(results[0])) is None:
            raise TypeError("compare needs two fits, or one from robustgee.")
        tables, headings = [_classical(analysis), *tables], ["Classical", *headings]
    headings = list(
        names or (f"{name} {i + 1}" if headings.count(name) > 1 else name for i, name in enumerate(headings))
    )
    if len(set(headings)) != len(tables):
        raise ValueError(f"names must be {len(tables)} different headings.")
    for table in tables[1:]:
        table["shift"] = ratio(table["coef"] - tables[0]["coef"].reindex(table.index), table["std err"])
    return pd.concat(tables, axis=1, keys=headings)


def _table(names: list[str], params: Values, errors: Values, pvalues: Values) -> pd.DataFrame:
    columns = {"coef": params, "std err": errors, "pvalue": pvalues}
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, names)


def _classical(analysis: Analysis) -> pd.DataFrame:
    study = analysis.study
    fit = analysis.fit.refit(
        study.specification.classical(study.law, analysis.options), analysis.fit.panel, "classical fit"
    )
    covariance, predictor = default_type(fit).covariance(fit), fit.panel.predictor
    params, errors = predictor.params(fit.solution.coef), covariance.errors(predictor.basis)
    return _table(study.names, params, errors, two_sided(ratio(params, errors), covariance.df_each(predictor.basis)))
