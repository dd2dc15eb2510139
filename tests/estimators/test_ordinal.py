"""Ordinal fits: their estimates and errors, their options, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from dense_ordinal import Dense
from numpy.testing import assert_allclose
from scipy import special, stats
from support import HERE, assert_same, reference

import robustgee as rg
import robustgee.formula.api as smf

POLR = reference("ordinal")
METHODS = {"logit": "logistic", "probit": "probit", "cloglog": "cloglog"}
NAMES = ["t", "arm[T.b]", "arm[T.c]", "x"]
GRADES = ["none", "slight", "moderate", "marked", "severe"]


@pytest.fixture
def data():
    return pd.read_csv(HERE / "reference" / "ordinal.csv")


def model(data, response="score", right="t + arm + x", **options):
    return smf.robust_gee(f"{response} ~ {right}", "id", data, **{"time": "t", "family": "ordinal"} | options)


@pytest.mark.parametrize("link", METHODS)
@pytest.mark.parametrize("response", ["score", "marker"])
def test_independence_equals_polr_and_vcovcl(data, response, link):
    expected = POLR[f"{response} {METHODS[link]}"]
    results = model(data, response, link=link).fit("robust")
    assert_allclose(results.params[NAMES], expected["slopes"], atol=1e-6)
    assert_allclose(results.thresholds, expected["thresholds"], atol=1e-6)
    assert_allclose(results.cov_params().loc[NAMES, NAMES], expected["robust"], atol=1e-5)
    assert_allclose(results.thresholds_frame()["std err"], expected["threshold_errors"], rtol=1e-5)
    naive = results.get_robustcov_results("naive").cov_params()
    assert_allclose(naive.loc[NAMES, NAMES], expected["naive"], atol=1e-5)
    assert results.qic()[1] == pytest.approx(expected["deviance"] + 2 * (4 + len(expected["thresholds"])))


def test_weights_and_offsets_equal_polr(data):
    expected = POLR["weighted"]
    for weights in ({"weights": "w"}, {"freq_weights": "w"}):
        results = model(data, offset="shift", **weights).fit("naive")
        assert_allclose(results.params[NAMES], expected["slopes"], atol=1e-6)
        assert_allclose(results.thresholds, expected["thresholds"], atol=1e-6)
        assert_allclose(results.cov_params().loc[NAMES, NAMES], expected["naive"], atol=1e-5)


@pytest.mark.parametrize(
    ("link", "structure"), [("logit", "exchangeable"), ("probit", "ar1"), ("cloglog", "unstructured")]
)
def test_correlated_fit_solves_the_stated_equations_and_has_their_sandwich(data, link, structure):
    results = model(data, link=link, cov_struct=structure).fit("robust")
    matrix = results.working_correlation
    if structure == "unstructured":
        matrix = pd.DataFrame(results.cov_struct.dep_params, matrix.index, matrix.columns)
    dense = Dense(results, model(data, link=link).fit(), link, lambda times: matrix.loc[times, times].to_numpy())
    influences = dense.influences()
    assert_allclose(influences.sum(axis=0), 0, atol=1e-6)
    errors = np.append(results.bse, results.thresholds_frame()["std err"])
    assert_allclose(errors, np.linalg.norm(influences, axis=0), rtol=1e-5)
    if structure == "exchangeable":
        z = dense.standardized
        products = sum(z[rows].sum() ** 2 - z[rows] @ z[rows] for rows in dense.subjects)
        n_pairs = sum(len(rows) * (len(rows) - 1) for rows in dense.subjects)
        assert results.cov_struct.dep_params == pytest.approx(products / n_pairs / np.mean(z**2))


def test_merged_variances_of_a_continuous_response_hardly_move_the_fit(data):
    data["marker"] = data.marker.round(1)
    results = model(data, "marker", cov_struct="exchangeable").fit("robust")
    correlation = results.cov_struct.dep_params
    dense = Dense(
        results, model(data, "marker").fit(), "logit", lambda times: np.where(times[:, None] == times, 1, correlation)
    )
    influences = dense.influences()[:, :4]
    assert_allclose(influences.sum(axis=0) / results.bse, 0, atol=0.02)
    assert_allclose(results.bse, np.linalg.norm(influences, axis=0), rtol=0.005)


@pytest.mark.parametrize(
    ("options", "cov_type"),
    [
        ({"cov_struct": "exchangeable"}, None),
        ({"cov_struct": "exchangeable"}, "naive"),
        ({"cov_struct": "exchangeable", "link": "probit", "weights": "w"}, "fay_graubard"),
        ({"cov_struct": "ar1", "leverage": "mallows"}, "bias_reduced"),
        ({"cov_struct": "unstructured"}, None),
        ({"cov_struct": "stationary", "dropout": "x + high"}, None),
        ({"cov_struct": "exchangeable", "dropout": "x + high", "dropout_cap": 1.3}, None),
        ({"cov_struct": "nested", "dep_data": "0 + half"}, None),
    ],
)
@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
def test_two_categories_equal_classical_binomial_gee(data, options, cov_type):
    data = data.assign(high=1 * (data.score > 3), half=data.t // 2)
    if "dropout" in options:
        data = data[(data.t < 2 + data.id % 4) & (data.groupby("id").cumcount() == data.t)]
    found = model(data, "high", **options).fit(cov_type)
    expected = model(data, "high", family="binomial", norm="least_squares", **options).fit(cov_type)
    threshold = found.thresholds_frame().iloc[0]
    assert_allclose(np.append(-threshold["coef"], found.params), expected.params, atol=1e-6)
    assert_allclose(found.bse, expected.bse[1:], rtol=1e-5)
    assert_allclose(found.df_inference, expected.df_inference[1:], rtol=1e-5)
    if cov_type != "naive":
        assert threshold["std err"] == pytest.approx(expected.bse["Intercept"], rel=1e-5)


def test_only_the_order_of_the_responses_counts(data):
    expected = model(data, "marker", cov_struct="exchangeable").fit()
    wild = data.marker.mask(data.marker == data.marker.max(), 1e200)
    for response in (np.log(data.marker), -1 / data.marker, wild):
        assert_same(model(data.assign(marker=response), "marker", cov_struct="exchangeable").fit(), expected, 1e-9)


def test_categories_follow_their_order_and_unused_ones_change_nothing(data):
    expected = model(data, cov_struct="ar1").fit()
    grades = pd.Series(np.array(GRADES)[data.score - 1])
    padded = ["absent", *GRADES[:2], "in between", *GRADES[2:], "fatal"]
    for categories in (GRADES, padded):
        found = model(data.assign(score=pd.Categorical(grades, categories, ordered=True)), cov_struct="ar1").fit()
        assert_same(found, expected)
        assert list(found.thresholds.index) == GRADES[:-1]
        assert_allclose(found.fittedvalues, expected.fittedvalues)
    falling = model(
        data.assign(score=pd.Categorical(data.score, [5, 4, 3, 2, 1], ordered=True)), cov_struct="ar1"
    ).fit()
    assert_allclose(falling.params, -expected.params, atol=1e-7)
    assert list(falling.thresholds.index) == [5, 4, 3, 2]


def test_arrays_with_or_without_ones_and_covariates_far_from_zero(data):
    expected = model(data, right="t + x", cov_struct="exchangeable").fit()
    exog = data[["t", "x"]].to_numpy()
    with_ones = np.column_stack([np.ones(len(data)), exog])
    for matrix in (exog, with_ones, exog + np.array([1e7, 0])):
        found = rg.RobustGEE(data.score.to_numpy(), matrix, data.id, family="ordinal", cov_struct="exchangeable").fit()
        assert_same(found, expected)
        assert_allclose(found.predict(matrix), expected.predict(), atol=1e-7)
        assert_allclose(found.get_prediction(matrix).se, expected.get_prediction().se, rtol=1e-5)


def test_an_empty_cell_is_left_out(data):
    data = data[(data.arm != "c") | (data.t != 3)]
    results = model(data, right="arm * C(t)").fit()
    cells = model(data.assign(cell=data.arm + data.t.astype(str)), right="cell").fit()
    assert_allclose(results.predict(data), cells.predict(), atol=1e-8)
    means = results.marginal_means("arm", at={"t": 3}).params
    assert np.isnan(means["c"])
    assert means["a"] == pytest.approx(cells.marginal_means("cell").params["a3"])


def test_constraints_equal_an_offset_and_starts_change_nothing(data):
    constrained = model(data, cov_struct="exchangeable").fit_constrained("x = -0.5")
    expected = model(data, right="t + arm", offset=-0.5 * data.x, cov_struct="exchangeable").fit()
    assert_allclose(constrained.bse.drop("x"), expected.bse, rtol=1e-6)
    assert_allclose(constrained.thresholds_frame(), expected.thresholds_frame(), atol=1e-5)
    assert constrained.link_test().pvalue == pytest.approx(expected.link_test().pvalue, rel=1e-5)
    started = model(data).fit(start_params=[30, -30, 30, 5])
    assert_same(started, model(data).fit())
    assert started.score_test("x = 0").pvalue == pytest.approx(model(data).fit().score_test("x = 0").pvalue)


def test_a_held_structure_and_few_updates(data):
    full = model(data, cov_struct="exchangeable").fit()
    held = rg.cov_struct.Exchangeable(dep_params=full.cov_struct.dep_params)
    assert_same(model(data, cov_struct=held).fit(dep_updates=0), full)
    assert_same(full.sensitivity_params(0, 0.5, 2)[0].get_robustcov_results("robust"), model(data).fit("robust"))
    assert_same(model(data, cov_struct="exchangeable").fit(dep_updates=8), full)


def simulated(n_subjects, seed=0):
    """Four visits with a latent correlation of 0.7 and logistic errors. The slopes of t and x are 0.3 and 1."""
    generator = np.random.default_rng(seed)
    normal = np.sqrt(0.7) * generator.normal(size=(n_subjects, 1)) + np.sqrt(0.3) * generator.normal(
        size=(n_subjects, 4)
    )
    data = pd.DataFrame({"id": np.arange(n_subjects).repeat(4), "t": np.tile(range(4), n_subjects)})
    data["x"] = generator.normal(size=len(data))
    data["latent"] = 0.3 * data.t + data.x + special.logit(stats.norm.cdf(normal.ravel()))
    return data.assign(score=np.digitize(data.latent, [-1, 0, 1, 2]))


def test_a_working_correlation_costs_nothing_under_a_strong_covariate():
    """Refitting the thresholds' shape at the new slopes would multiply this error several times."""
    data = simulated(200)
    data["y"] = data.latent + 6 * data.x
    independent = model(data, "y", "t + x").fit()
    assert model(data, "y", "t + x", cov_struct="exchangeable").fit().bse["x"] < 1.05 * independent.bse["x"]


def test_dropout_weights_remove_the_bias():
    data = simulated(3000)
    leaves = np.random.default_rng(1).random(len(data)) < special.expit(-3 + 0.6 * data.score)
    data = data[pd.Series(leaves).groupby(data.id).cumsum() - leaves == 0]
    with pytest.warns(rg.RobustGEEWarning, match="give dropout= a model"):
        unweighted = model(data, right="t + x").fit()
    assert unweighted.params["t"] < 0.3 - 5 * unweighted.bse["t"]
    for structure in ("independence", "exchangeable"):
        results = model(data, right="t + x", cov_struct=structure, dropout="score").fit()
        assert (abs(results.params - [0.3, 1]) < 2.5 * results.bse).all()
        thresholds = results.thresholds_frame()
        assert (abs(thresholds["coef"] - [-1, 0, 1, 2]) < 2.5 * thresholds["std err"]).all()


def test_mallows_weights_resist_bad_leverage_points():
    data = simulated(200)
    data.loc[data.index[data.score == 0][:8], "x"] = 40
    assert model(data, right="t + x").fit().params["x"] < 0.2
    results = model(data, right="t + x", leverage="mallows").fit()
    assert results.params["x"] == pytest.approx(1, abs=0.2)
    assert_allclose(results.outliers().effects()["classical"], model(data, right="t + x").fit().params, atol=1e-7)


def test_a_missing_value_code_in_a_covariate_loses_its_threshold():
    data = simulated(100)
    coded = data.assign(x=data.x.mask(data.index == 5, 999999))
    results = model(coded, "latent", "t + x", leverage="mallows").fit()
    assert_allclose(results.params, model(data.drop(5), "latent", "t + x", leverage="mallows").fit().params, atol=0.01)
    assert len(results.thresholds) == len(data) - 2
    assert 5 in results.outliers().summary_frame().index


@pytest.mark.parametrize("link", METHODS)
def test_tables_of_a_large_fit_equal_the_exact_sums(link, monkeypatch):
    data = simulated(300)
    data["latent"] = np.exp(data.latent)

    def figures():
        results = model(data, "latent", "t + x", link=link, cov_struct="exchangeable").fit()
        tables = [results.marginal_means("t", at={"t": 1}, over="observed", quantile=q) for q in (None, 0.5)]
        return np.concatenate(
            [results.params, results.bse, results.mu, *(table.conf_int().iloc[0] for table in tables)]
        )

    found = figures()
    monkeypatch.setattr("robustgee._numerics.interpolation._grid", lambda points: None)
    assert_allclose(found, figures(), rtol=1e-5)


@pytest.mark.parametrize("link", METHODS)
def test_a_nearly_perfect_covariate_is_fitted(link):
    data = simulated(100)
    results = model(data.assign(y=data.latent + 60 * data.x), "y", "t + x", link=link).fit()
    assert results.converged
    assert results.params["x"] > 20


@pytest.mark.parametrize("link", METHODS)
def test_a_far_covariate_with_a_response_to_match_leaves_the_slopes_alone(link):
    """Thresholds then lie in wide gaps between the rows, where the data hardly determine them."""
    data = simulated(100)
    shift = np.select([data.index == row for row in (5, 10, 15, 20)], [40, 42, 90, 900], 0)
    far = data.assign(x=data.x + shift, latent=data.latent + shift)
    found = model(far, "latent", "t + x", link=link, cov_struct="exchangeable").fit("robust")
    expected = model(data, "latent", "t + x", link=link, cov_struct="exchangeable").fit("robust")
    assert found.converged
    assert (abs(found.params - expected.params) < expected.bse).all()
    # The far rows tie the slope to the independence fit's, which placed their thresholds.
    assert_allclose(found.bse, model(data, "latent", "t + x", link=link).fit("robust").bse, rtol=0.1)
    assert found.cov_struct.dep_params == pytest.approx(expected.cov_struct.dep_params, abs=0.05)


@pytest.mark.parametrize("link", METHODS)
def test_separation_names_the_covariate(data, link):
    floored = data.assign(score=data.score.mask(data.arm == "c", 1), marker=data.marker.mask(data.arm == "c", 0.8))
    for response in ("score", "marker"):
        with pytest.raises(rg.FitError, match=r"Separation: 'arm\[T.c\]' separates"):
            model(floored, response, link=link, cov_struct="exchangeable").fit()
        with pytest.raises(rg.FitError, match="Separation: 'copy' separates"):
            model(data.assign(copy=-data[response]), response, "t + copy", link=link).fit()
    with pytest.raises(rg.FitError, match="a combination of 'x', 'other' separates"):
        model(data.assign(other=data.score - data.x), right="x + other", link=link).fit()
    assert model(floored, right="t + C(arm == 'b') + x", link=link).fit().converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": "huber"}, "takes no norm="),
        ({"norm": "wilcoxon"}, "belongs to robust_gee.*no rank norm"),
        ({"scale_by": "visit"}, "takes no scale_by="),
        ({"residuals": "conditional"}, "takes no residuals="),
        ({"mean": rg.MichaelisMenten()}, "takes no mean="),
        ({"link": "log"}, "'logit', 'probit', 'cloglog' or 'loglog'"),
        ({"exposure": "w"}, "exposure needs the log link"),
        ({"right": "0 + arm"}, "add up to a constant"),
        ({"response": "arm", "right": "t"}, "text with no order: 'a', 'b', 'c'.*ordered=True"),
        ({"response": "C(score)"}, "5 columns.*ordered Categorical"),
        ({"response": "I(0 * score)", "offset": "shift"}, "single category"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(data, **options)


def test_values_under_a_limit_as_text_get_advice(data):
    data["text"] = data.marker.astype(str).mask(data.marker == 0.8, "<0.8")
    with pytest.raises(ValueError, match="under a detection limit one number"):
        model(data, "text")
    data["text"] = pd.to_numeric(data.text.replace("<0.8", "0"))
    assert_same(model(data, "text").fit(), model(data, "marker").fit())


@pytest.mark.parametrize("function", [smf.robust_gee, smf.rank_gee, smf.trimmed_gee])
def test_other_families_point_an_ordered_response_to_this_one(data, function):
    graded = data.assign(score=pd.Categorical.from_codes(data.score - 1, GRADES, ordered=True))
    with pytest.raises(ValueError, match=r"5 ordered categories.*use robust_gee with family='ordinal'"):
        function("score ~ t + arm + x", "id", graded)
    advised = smf.robust_gee("score ~ t + arm + x", "id", graded, family="ordinal").fit()
    assert_allclose(advised.params[NAMES], POLR["score logistic"]["slopes"], atol=1e-6)
    if function is not smf.robust_gee:
        with pytest.raises(ValueError, match="belongs to robust_gee"):
            function("score ~ t", "id", graded, family="ordinal")
