"""Data and helpers that the tests share."""

import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustgee as rg
import robustgee.formula.api as smf

HERE = Path(__file__).parent
FUNCTIONS = ["robust_gee", "rank_gee", "trimmed_gee", "el_gee", "growth_curve", "robust_mixedlm"]
ESTIMATORS = [*FUNCTIONS, "conditional"]
# The MMRM takes no weights and no offset, which many tests of the others use.
WITH_MMRM = [*ESTIMATORS, "robust_mmrm"]
# Those that have family= and cov_struct=, if only to refuse most values.
GEE_LIKE = [name for name in ESTIMATORS if name != "robust_mixedlm"]
FORMULA = "y ~ t * group + x"
TERMS = " ~ arm + t + x"


def reference(name="reference"):
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def unbalanced():
    return pd.read_csv(HERE / "reference" / "unbalanced.csv")


def published(name):
    """A data set that may not be redistributed."""
    folder = Path(os.environ.get("ROBUSTGEE_DATA", HERE.parent.parent / "shared" / "data"))
    if not (folder / f"{name}.csv").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name}.csv is not in {folder}; set ROBUSTGEE_DATA")
    return pd.read_csv(folder / f"{name}.csv")


def study(**options):
    """60 subjects at 4 visits, with some outliers and dropout."""
    return rg.datasets.simulate(
        **{"n_subjects": 60, "n_visits": 4, "outliers": 0.03, "dropout": 0.15, "seed": 7} | options
    )


def model(estimator, data, formula=FORMULA, groups="subject", **options):
    """AR(1) in time, for the estimators that take a structure. Formulas see this module's names."""
    if estimator == "robust_mixedlm":
        return smf.robust_mixedlm(formula, data, groups=groups, **{"time": "t", "serial": "ar1"} | options)
    if estimator == "robust_mmrm":
        return smf.robust_mmrm(formula, data, groups=groups, **{"time": "t"} | options)
    if estimator == "conditional":
        estimator, options = "robust_gee", {"residuals": "conditional"} | options
    defaults = {"time": "t"} | ({} if estimator in ("el_gee", "growth_curve") else {"cov_struct": "ar1"})
    return getattr(smf, estimator)(formula, groups, data, **defaults | options)


def function_of(estimator):
    """The formula function with the common order of arguments. It sees its caller's names."""
    if estimator == "robust_mixedlm":
        return lambda formula, groups, data=None, **options: smf.robust_mixedlm(
            formula, data, groups=groups, eval_env=1, **options
        )
    return (
        partial(smf.robust_gee, residuals="conditional", cov_struct="independence")
        if estimator == "conditional"
        else getattr(smf, estimator)
    )


def fit(estimator, data, formula=FORMULA, groups="subject", **options):
    return model(estimator, data, formula, groups, **options).fit()


def assert_same(found, expected, tolerance=1e-6):
    """The same estimates, to a small part of a standard error, and the same inference."""
    errors = np.asarray(expected.bse)
    np.testing.assert_allclose(
        np.asarray(found.params) / errors, np.asarray(expected.params) / errors, rtol=0, atol=10 * tolerance
    )
    np.testing.assert_allclose(found.bse, errors, rtol=10 * tolerance)
    np.testing.assert_allclose(found.df_inference, expected.df_inference, rtol=10 * tolerance)


def fault(name):
    """One of the simulated inputs on which an earlier version went wrong."""
    return pd.read_csv(HERE / "reference" / "faults" / f"{name}.csv")
