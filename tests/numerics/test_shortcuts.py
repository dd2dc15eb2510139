"""The routes that only large or wide data take, against the definitions and against the plain routes."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._data.inputs import columns
from robustgee._data.panel import layout
from robustgee._data.predictors import predictor
from robustgee._estimators import least_trimmed
from robustgee._estimators.conditional.search import iteration
from robustgee._estimators.m import problem
from robustgee._inference.covariance import degrees_of_freedom, hat_matrix
from robustgee._numerics import groups, layers, linalg, ordering, pairs, polyhedral, scales, sparse_design

THRESHOLDS = [
    (layout, "_PART_CELLS"),
    (layout, "SPARSE_FROM"),
    (groups, "SPARSE_FROM"),
    (linalg, "_LONG"),
    (ordering, "_MANY"),
    (predictor, "_LARGE"),
    (problem, "_LARGE"),
    (linalg, "_CACHE_CELLS"),
    (pairs, "_INTERPOLATE_FROM"),
    (polyhedral, "_MANY_ROWS"),
    (hat_matrix, "_CACHED_CELLS"),
    (layers, "_MANY_MATRICES"),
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
        (smf.robust_gee, "gaussian", {"cov_struct": "ar1", "residuals": "conditional"}),
        (smf.robust_gee, "gaussian", {"cov_struct": "nested", "dep_data": "side", "residuals": "conditional"}),
        (smf.robust_gee, "gaussian", {"cov_struct": "cholesky", "residuals": "conditional"}),
        (smf.robust_mixedlm, "gaussian", {"re_formula": "~ t"}),
        (smf.el_gee, "gaussian", {}),
        (smf.growth_curve, "gaussian", {}),
    ],
)
def test_routes_for_many_rows_give_the_same_fit(function, family, options, monkeypatch):
    frame, found = study(n_subjects=700, family=family), []
    frame["side"], options = frame.t % 2, options if family == "gaussian" else options | {"family": family}
    for threshold in (10**9, 10):
        for module, name in THRESHOLDS:
            monkeypatch.setattr(module, name, threshold)
        found.append(function(FORMULA, groups="subject", data=frame, time="t", **options).fit())
    plain, quick = found
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=1e-4)
    assert_allclose([quick.bse, quick.df_inference], [plain.bse, plain.df_inference], rtol=1e-4)


CONDITIONAL = {"residuals": "conditional"}


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (smf.robust_gee, CONDITIONAL | {"cov_struct": "exchangeable", "weights": "w", "scale_by": "group"}),
        (smf.robust_gee, CONDITIONAL | {"cov_struct": "ar1", "downweight": "rows"}),
        (smf.robust_mixedlm, {"re_formula": "~ t", "var_weights": "w"}),
    ],
)
def test_settling_the_moving_weights_gives_the_same_fit_in_fewer_rounds(function, options, monkeypatch):
    frame = rg.datasets.simulate(2500, 5, errors="t3", dropout=0.2).assign(w=lambda d: 1 + d.subject % 3 / 10)
    model = function("y ~ t + group", groups="subject", data=frame, time="t", **options)
    quick = model.fit()
    monkeypatch.setattr(iteration, "_NEAR_ROOT", 0)
    plain = model.fit()
    assert quick.n_iter < plain.n_iter
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=0.01)
    assert_allclose(quick.bse, plain.bse, rtol=1e-3)
    assert quick.scale == pytest.approx(plain.scale, rel=1e-3)


def test_random_effects_whitened_in_parts_give_the_quadratic_form_of_their_matrices(monkeypatch):
    frame = rg.datasets.simulate(700, 5).assign(w=lambda d: 1 + d.t / 4)
    fit = smf.robust_mixedlm(FORMULA, frame, "~ t", groups="subject", time="t", var_weights="w").fit()._analysis.fit
    monkeypatch.setattr(layout, "_PART_CELLS", 10)
    monkeypatch.setattr(layout, "SPARSE_FROM", 10)
    panel, structure = fit.panel, fit.solution.structure
    assert len(layout.parts_of(panel, 2)) > 1
    values = np.random.default_rng(0).normal(size=(panel.n_rows, 2))
    rows = np.arange(panel.n_rows).reshape(700, -1)
    solved = np.linalg.solve(structure.working_matrix(panel, rows), values[rows]).reshape(values.shape)
    whitened = structure.whiten(panel, values)
    assert_allclose(whitened.T @ whitened, values.T @ solved, rtol=1e-8)


def test_a_reused_curvature_leaves_the_root_as_it_is(monkeypatch):
    model = smf.robust_mixedlm(FORMULA, rg.datasets.simulate(120, 5, errors="t3"), "~ t", groups="subject", time="t")
    quick = model.fit()
    monkeypatch.setattr(iteration, "_FEWEST_FOR_REUSE", 10**9)
    plain = model.fit()
    assert not quick.params.equals(plain.params)
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
def test_a_random_intercept_beside_serial_errors_converges():
    """The two can nearly stand in for each other, and the steps circle if REML's term is that of an earlier round."""
    for seed in range(6):
        frame = rg.datasets.simulate(60, 3, cov_struct="ar1", correlation=0.9, seed=seed)
        assert smf.robust_mixedlm(FORMULA, frame, groups="subject", time="t", serial="ar1").fit(maxiter=100).converged


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
def test_sums_by_pattern_of_visits_give_the_fit_of_single_subjects():
    """A subclass may define other matrices, so it shares none and takes the general step."""

    class Unshared(rg.cov_struct.Cholesky):
        pass

    frame = study(n_subjects=150).sample(frac=0.85, random_state=0)
    shared, unshared = (
        smf.robust_gee(FORMULA, "subject", frame, time="t", cov_struct=structure, **CONDITIONAL).fit()
        for structure in (rg.cov_struct.Cholesky(), Unshared())
    )
    assert_allclose(shared.params, unshared.params, atol=1e-6)
    assert_allclose(shared.cov_within, unshared.cov_within, rtol=1e-6)


def test_the_trimmed_start_is_the_same_by_the_route_for_many_coefficients(monkeypatch):
    model = smf.trimmed_gee(FORMULA, "subject", study())
    expected = model.fit().params
    monkeypatch.setattr(least_trimmed, "_MANY_COEF", 0)
    assert_allclose(model.fit().params, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize(("origin", "is_sparse"), [(0, True), (1e6, False)])
def test_a_factor_with_many_levels_gives_the_same_fit_in_sparse_form(origin, is_sparse, monkeypatch):
    frame = study(n_subjects=300).assign(site=lambda d: d.subject % 50, x=lambda d: d.x + origin)

    def fitted():
        return smf.robust_gee("y ~ t + x + C(site)", "subject", frame, cov_struct="exchangeable", **CONDITIONAL).fit()

    quick = fitted()
    assert (quick._analysis.fit.panel.predictor.sparse_design is not None) == is_sparse
    monkeypatch.setattr(sparse_design, "_MANY_COLUMNS", 10**9)
    plain = fitted()
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize("constraint", [None, "x = 0.2"])
@pytest.mark.parametrize(("response", "family"), [("gaussian", "ordinal"), ("poisson", "poisson")])
def test_other_families_do_not_depend_on_the_sparse_form(response, family, constraint, monkeypatch):
    frame = study(n_subjects=300, family=response).assign(site=lambda d: d.subject % 50, y=lambda d: d.y.round())
    found = []
    for threshold in (10, 10**9):
        monkeypatch.setattr(sparse_design, "_MANY_COLUMNS", threshold)
        model = smf.robust_gee("y ~ t + x + C(site)", "subject", frame, family=family)
        found.append(model.fit() if constraint is None else model.fit_constrained(constraint))
    assert_allclose(found[0].params, found[1].params, atol=1e-6)
    assert_allclose(found[0].fittedvalues, found[1].fittedvalues, atol=1e-6)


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
    monkeypatch.setattr(degrees_of_freedom, "_NEGLIGIBLE", 0.0)
    excess = bounded / model.fit().df_inference - 1
    assert 0 < excess.max() < 0.005
    assert excess.min() > -1e-9


@pytest.mark.parametrize(("cov_type", "power"), [("kauermann_carroll", 0.5), ("bias_reduced", 1)])
@pytest.mark.parametrize("cached_rows", [0, 10**9])
def test_corrections_for_thousands_of_subjects_equal_their_definition(cov_type, power, cached_rows, monkeypatch):
    monkeypatch.setattr(layout, "_PART_CELLS", 10)
    monkeypatch.setattr(layout, "_CACHED_ROWS", cached_rows)
    frame = study(n_subjects=3000, n_visits=4).assign(x=lambda rows: rows.x**3)
    results = smf.robust_gee(FORMULA, "subject", frame, norm="least_squares").fit(cov_type)
    exog, residuals = results.model.exog, results.resid.to_numpy()
    inverse, scores = np.linalg.inv(exog.T @ exog), []
    for rows in frame.groupby("subject").indices.values():
        values, axes = np.linalg.eigh(np.eye(len(rows)) - exog[rows] @ inverse @ exog[rows].T)
        scores.append(residuals[rows] @ (axes / values**power) @ axes.T @ exog[rows] @ inverse)
    assert 0.005 < results.get_hat_matrix_diag().groupby(frame.subject).sum().max() < hat_matrix.SMALL_LEVERAGE
    assert_allclose(results.bse, np.linalg.norm(scores, axis=0), rtol=1e-8)


def test_many_distinct_times_are_numbered_in_order():
    times = np.random.default_rng(0).uniform(-50, 50, 20_000).round(3)
    visit, distinct, labels = columns.visits(pd.Series(times, name="t"))
    assert np.array_equal(distinct, np.unique(times))
    assert np.array_equal(distinct[visit], times)
    pd.testing.assert_index_equal(labels, pd.Index(distinct, name="t"))


AWKWARD = {
    "normal": lambda z: z,
    "tied": lambda z: z.round(1),
    "nearly tied": lambda z: z.round() + 1e-14 * z[::-1],
    "mostly zero": lambda z: z * (z > 2.5),
    "wild": lambda z: np.where(np.abs(z) > 1.5, np.sign(z) * 1e308, z),
    "wild tails": lambda z: np.where(np.abs(z) > 3, z * 1e307, z),
    "tiny": lambda z: z * 1e-320,
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_sorting_and_counting_many_values_equal_numpy(kind):
    values = AWKWARD[kind](np.random.default_rng(0).normal(size=30_000))
    ordered, order = ordering.sort_with_order(values)
    assert np.array_equal(ordered, np.sort(values))
    assert np.array_equal(values[order], ordered)
    assert np.array_equal(np.sort(order), np.arange(len(values)))
    limits = np.concatenate([values, -values, np.nextafter(values, -np.inf), [-np.inf, np.inf]])
    assert np.array_equal(ordering.CountUpTo(ordered)(limits), ordered.searchsorted(limits, side="right"))


@pytest.mark.parametrize("decimals", [0, 2, 12])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_quantiles_of_many_pairs_equal_the_listed_pairs(decimals, is_weighted, monkeypatch):
    monkeypatch.setattr(pairs, "_INTERPOLATE_FROM", 100)
    monkeypatch.setattr(ordering, "_MANY", 100)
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
    monkeypatch.setattr("robustgee._data.formula.design.current_engine", lambda: "patsy")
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


def test_a_large_layout_sums_a_stack_of_matrices():
    rows = layout.Layout(np.arange(0, 4001, 4), np.arange(4000) % 4, np.arange(4.0))
    assert (rows.sums(np.ones((4000, 2, 3))) == np.full((1000, 2, 3), 4)).all()
