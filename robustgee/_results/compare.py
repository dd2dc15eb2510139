"""A table that sets the coefficients of several fits side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from robustgee._analysis.analysis import Analysis
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.testing.reference import ratio, two_sided
from robustgee._reporting.estimates import Estimates
from robustgee._results.pooled import PooledResults
from robustgee._statsmodels.results import analysis_of
from robustgee._typing import Values


def compare(*results: LikelihoodModelResults | Estimates, names: list[str] | None = None) -> pd.DataFrame:
    """Set fits side by side, to see whether robustness mattered.

    Parameters
    ----------
    *results
        Fitted results from robustgee or statsmodels, or tables of means or contrasts. A single robust fit or table is
        set beside that of the same model with every weight at 1.
    names : list of str, optional
        A heading for each fit in the table, including that classical one. The default is the models' class names.

    Returns
    -------
    DataFrame
        A row for each coefficient, mean or contrast, with ``coef``, ``std err`` and ``pvalue`` under each fit. Every
        fit after the first also has ``shift``, which is its coefficient minus the first fit's, in its own standard
        errors.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
    >>> table = rg.compare(results, names=["classical", "robust"])
    >>> table["robust", "shift"].round(1).to_dict()
    {'Intercept': 0.3, 'age': -0.2, 'male': 0.0, 'age:male': -0.2}
    """
    are_tables = results and all(isinstance(result, Estimates) for result in results)
    tables, model_names = _of_tables(results) if are_tables else _of_fits(results)
    headings = list(names or _numbered_if_repeated(model_names))
    if len(set(headings)) != len(tables):
        raise ValueError(f"names must be {len(tables)} different headings.")
    for table in tables[1:]:
        first_coefficients = tables[0]["coef"].reindex(table.index)
        table["shift"] = ratio(table["coef"] - first_coefficients, table["std err"])
    return pd.concat(tables, axis=1, keys=headings)


def _of_fits(results: Sequence[Any]) -> tuple[list[pd.DataFrame], list[str]]:
    if not results or not all(hasattr(result, "bse") and hasattr(result, "model") for result in results):
        raise TypeError("compare takes fitted results, as in compare(classical.fit(), robust.fit()).")
    model_names = [type(result.model).__name__ for result in results]
    tables = [_table(result.model.data.param_names, result.params, result.bse, result.pvalues) for result in results]
    if len(results) > 1:
        return tables, model_names
    analysis = analysis_of(results[0])
    if analysis is None:
        raise TypeError("compare needs two fits, or one from robustgee.")
    return [_classical_table(analysis), *tables], ["Classical", *model_names]


def _of_tables(tables: Sequence[Any]) -> tuple[list[pd.DataFrame], list[str]]:
    all_fits = [getattr(getattr(table, "_tested", None), "fits", None) for table in tables]
    names = [type(fits[0].model).__name__ if fits else "Table" for fits in all_fits]
    if len(tables) == 1:
        fits = all_fits[0]
        if not fits:
            raise TypeError("One table must be fresh from marginal_means or contrasts. Otherwise compare needs two.")
        source = fits[0] if len(fits) == 1 else PooledResults(fits)
        tables = [tables[0]._repeated_on(source._classical), tables[0]]
        names.insert(0, "Classical")
    return [_table(table.params.index, table.params, table.bse, table.pvalues) for table in tables], names


def _numbered_if_repeated(names: list[str]) -> list[str]:
    """The names, with its position after each one that occurs more than once."""
    return [f"{name} {position}" if names.count(name) > 1 else name for position, name in enumerate(names, start=1)]


def _table(names: list[str] | pd.Index, params: Values, errors: Values, pvalues: Values) -> pd.DataFrame:
    columns = {"coef": params, "std err": errors, "pvalue": pvalues}
    return pd.DataFrame({heading: np.asarray(values) for heading, values in columns.items()}, names)


def _classical_table(analysis: Analysis) -> pd.DataFrame:
    """Fit the same model to the same rows with no down-weighting, and tabulate it under its default covariance."""
    study = analysis.study
    fit = analysis.classical
    covariance = default_type(fit).covariance(fit)
    predictor = fit.panel.predictor
    params = predictor.params(fit.solution.coef)
    errors = covariance.errors(predictor.basis)
    pvalues = two_sided(ratio(params, errors), covariance.df_each(predictor.basis))
    return _table(study.names, params, errors, pvalues)
