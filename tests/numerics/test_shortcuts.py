"""The routes that only large or wide data take, against the definitions and against the plain routes."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, study

import robustgee.formula.api as smf
from robustgee._data import layout, predictor
from robustgee._estimators.m import problem
from robustgee._inference import leverage
from robustgee._numerics import linalg, pairs, polyhedral, scales

THRESHOLDS = [
    (layout, "_PART_CELLS"),
    (layout, "_SPARSE_FROM"),
    (predictor, "_LARGE"),
    (problem, "_LARGE"),
    (linalg, "_CACHE_CELLS"),
    (pairs, "_MERGE_FROM"),
    (polyhedral, "_MANY_ROWS"),
    (leverage, "_CACHED_CELLS"),
]


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize(
    ("function", "family", "options"),
    [
        (smf.robust_gee, "gaussian", {"cov_struct": "exchangeable"}),
        (smf.robust_gee, "gaussian", {"cov_struct": "ar1", "norm": "tukey", "scale_by": "visit"}),
        (smf.robust_gee, "gaussian", {"cov_struct": "ar1", "dropout": "y + group"}),
        (smf.robust_gee, "gaussian", {"cov_struct": "exchangeable", "residuals": "conditional"}),
        (smf.robust_gee, "gaussian", {"norm": "median"}),
        (smf.robust_gee, "poisson", {"cov_struct": "exchangeable", "dropout": "y"}),
        (smf.robust_gee, "binomial", {"cov_struct": "ar1"}),
        (smf.rank_gee, "gaussian", {"cov_struct": "ar1"}),
        (smf.rank_gee, "gaussian", {"cov_struct": "exchangeable", "leverage": "gr"}),
        (smf.trimmed_gee, "gaussian", {"cov_struct": "exchangeable"}),
    ],
)
def test_routes_for_many_rows_give_the_same_fit(function, family, options, monkeypatch):
    frame, found = study(n_subjects=700, family=family), []
    for threshold in (10**9, 10):
        for module, name in THRESHOLDS:
            monkeypatch.setattr(module, name, threshold)
        found.append(function(FORMULA, "subject", frame, time="t", family=family, **options).fit())
    plain, quick = found
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=1e-4)
    assert_allclose([quick.bse, quick.df_inference], [plain.bse, plain.df_inference], rtol=1e-4)


def cr2_by_definition(exog, groups, contrasts):
    """Satterthwaite's degrees of freedom of each contrast, and the HTZ test's eta for all (Pustejovsky and Tipton)."""
    inverse = np.linalg.inv(exog.T @ exog)
    residual = np.eye(len(exog)) - exog @ inverse @ exog.T
    standard = np.linalg.solve(np.linalg.cholesky(contrasts @ inverse @ contrasts.T), contrasts)
    vectors = []
    for rows in pd.Series(groups).groupby(groups).indices.values():
        values, axes = np.linalg.eigh(residual[np.ix_(rows, rows)])
        vectors.append(residual[:, rows] @ (axes / np.sqrt(values)) @ axes.T @ exog[rows] @ inverse)
    vectors = np.array(vectors)
    each = [(vectors @ contrast) @ (vectors @ contrast).T for contrast in contrasts]
    flat = (vectors @ standard.T).transpose(0, 2, 1).reshape(-1, len(exog))
    products = (flat @ flat.T).reshape(len(vectors), len(contrasts), len(vectors), len(contrasts))
    variance = np.einsum("isjt,itjs->", products, products) + np.einsum("isjs,itjt->", products, products)
    return [np.trace(p) ** 2 / (p**2).sum() for p in each], len(contrasts) * (len(contrasts) + 1) / variance


@pytest.mark.parametrize(("n_sites", "n_tested"), [(3, 2), (20, 2), (20, 15), (100, 3)])
def test_wide_designs_have_the_defined_degrees_of_freedom(n_sites, n_tested):
    frame = study(n_subjects=max(3 * n_sites, 60), n_visits=3, outliers=0)
    frame["site"] = frame.subject % n_sites
    results = smf.robust_gee("y ~ t + x + C(site)", "subject", frame, norm="least_squares").fit()
    contrasts = np.eye(len(results.params))[-n_tested:]
    each, eta = cr2_by_definition(results.model.exog, frame.subject.to_numpy(), contrasts)
    assert_allclose(results.df_inference[-n_tested:], each, rtol=1e-6)
    assert results.wald_test(contrasts).df_denom == pytest.approx(eta - n_tested + 1, rel=1e-6)


def test_thousands_of_degrees_of_freedom_are_within_their_bound(monkeypatch):
    model = smf.robust_gee(FORMULA, "subject", study(n_subjects=8000, n_visits=2))
    bounded = model.fit().df_inference
    monkeypatch.setattr(leverage, "_NEGLIGIBLE", 0.0)
    excess = bounded / model.fit().df_inference - 1
    assert 0 < excess.max() < 0.005
    assert excess.min() > -1e-9


@pytest.mark.parametrize("decimals", [0, 2, 12])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_merged_pair_quantiles_equal_the_listed_pairs(decimals, is_weighted, monkeypatch):
    monkeypatch.setattr(pairs, "_MERGE_FROM", 100)
    generator = np.random.default_rng(decimals)
    values = generator.standard_t(2, 1500).round(decimals)
    weights = generator.integers(1, 4, 1500) if is_weighted else np.ones(1500, dtype=int)
    found, (first, second) = pairs.Pairs(values, 1.0, 1.0 * weights if is_weighted else None), np.triu_indices(1500)
    counts = weights[first] * weights[second]
    averages = np.repeat(values[first] + values[second], counts) / 2
    assert found.hodges_lehmann() == pytest.approx(np.median(averages), abs=1e-9)
    differences = np.repeat(np.abs(values[first] - values[second]), counts * (first != second))
    expected = np.quantile(differences, 0.8 - 1e-12, method="inverted_cdf")
    assert found.difference_quantile(0.8) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("decimals", [0, 12])
def test_bracketed_median_repeats_values(decimals):
    generator = np.random.default_rng(3)
    values, weights = generator.normal(size=20_000).round(decimals), generator.integers(1, 9, 20_000)
    assert scales.median(values, 1.0 * weights) == np.median(np.repeat(values, weights))


@pytest.mark.parametrize("term", ["C(t)", "C(half)", "C(half, Sum)", "C(t, Treatment(2))", "C(word)", "C(t + 1):x"])
def test_whole_columns_are_coded_as_patsy_codes_them(term, monkeypatch):
    monkeypatch.setattr("robustgee._data.design.current_engine", lambda: "patsy")
    frame = study().assign(t=lambda d: d.t.astype(int), half=lambda d: d.t / 2, word=lambda d: "w" + d.t.astype(str))
    results, expected = smf.robust_gee(f"y ~ {term}", "subject", frame).fit(), patsy.dmatrix(term, frame)
    assert results.model.exog_names == expected.design_info.column_names
    assert_allclose(results.model.exog, expected)
    assert_allclose(results.predict(frame[1:3]), expected[1:3] @ results.params.to_numpy())


def test_changing_the_frame_later_changes_no_fit():
    frame = study()
    results = smf.robust_gee("y ~ t * C(group) + x", "subject", frame, time="t").fit()
    before = results.marginal_means("group").summary_frame()
    frame.loc[:, ["x", "y"]] = 100.0
    pd.testing.assert_frame_equal(results.marginal_means("group").summary_frame(), before)
    assert_allclose(results.model.fit().params, results.params)
