"""Defaults, codings and spellings that gave a wrong answer or a misleading message."""

import os
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from support import fault, published, study

import robustgee as rg
import robustgee.formula.api as smf

DENTAL = rg.datasets.load_dental().assign(clinic=lambda d: d.index // 8, f=lambda d: d.index % 3)
EXCHANGEABLE = {"cov_struct": "exchangeable"}
Warned = rg.RobustGEEWarning


def flat(table):
    return " ".join(str(table).split())


def without_time():
    options = {"cov_struct": "cholesky", "norm": "least_squares"}
    return smf.robust_gee("FEV1 ~ RACE + SEX + ARMCD * AVISIT", "USUBJID", published("fev").dropna(), **options)


@pytest.mark.parametrize(
    "table",
    [
        lambda r: r.marginal_means("ARMCD", by="AVISIT"),
        lambda r: r.marginal_means("ARMCD", by="AVISIT").contrasts(),
        lambda r: r.anova(),
        lambda r: r.anova()._repr_html_(),
        lambda r: r.t_test("SEX[T.Male] = 0"),
        lambda r: r.wald_test("SEX[T.Male] = 0"),
        lambda r: r.combined_test("SEX[T.Male] = 0"),
        lambda r: r.wald_test_terms(),
        lambda r: r.t_test_pairwise("RACE"),
        lambda r: r.get_margeff(),
    ],
)
def test_places_that_are_not_visits_are_named_under_every_table(table):
    with pytest.warns(Warned, match="No time was given.*'AVISIT'"):
        results = without_time().fit()
    assert "No time was given" in flat(table(results))


def test_a_table_with_a_warning_is_saved_as_a_plain_frame():
    with pytest.warns(Warned):
        table = without_time().fit().anova()
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame


def test_places_that_are_the_visits_raise_no_warning():
    assert smf.robust_gee("distance ~ C(age) + C(f)", "subject", DENTAL, cov_struct="ar1").fit().converged


def test_conditional_residuals_with_nothing_to_condition_on():
    with pytest.warns(Warned, match="conditions on nothing"):
        smf.robust_gee("distance ~ age * male", "subject", DENTAL, residuals="conditional").fit()


def test_unstructured_gee_with_missed_visits_points_to_the_mmrm():
    options = {"time": "VISITN", "cov_struct": "unstructured", "norm": "least_squares"}
    with pytest.warns(Warned, match="robust_mmrm"):
        smf.robust_gee("FEV1 ~ ARMCD", "USUBJID", published("fev"), **options).fit()


def growing_effect():
    """The effect grows from 0.2 to 0.5, and so does the spread that the subjects' levels give."""
    data = rg.datasets.simulate(100, 8, correlation=0.96, params=(0, 0, 0, 0, 0))
    return data.assign(y=data.y * (0.8 + data.t / 14) + data.group * (0.2 + data.t / 23))


def test_an_effect_outside_its_values_at_all_the_visits_is_named():
    options = {"time": "t", "scale_by": "visit", "residuals": "conditional"} | EXCHANGEABLE
    with pytest.warns(Warned) as caught:
        smf.robust_gee("y ~ C(t) + group", "subject", growing_effect(), **options).fit()
    assert any("effect of 'group' differs between the visits" in str(warning.message) for warning in caught)
    assert smf.robust_gee("y ~ C(t) * group", "subject", growing_effect(), **options).fit().converged


def test_cohorts_with_their_own_days_have_not_left():
    data = study(outliers=0, dropout=0).assign(cohort=lambda d: d.subject % 3)
    data = data.assign(day=7 * data.t + data.cohort, y=data.y + 2 * data.cohort)
    text = flat(smf.robust_gee("y ~ day", "subject", data, time="day", **EXCHANGEABLE).fit().summary())
    assert "who left" not in text
    assert "subjects leave" not in text


def test_a_flag_that_is_yes_or_blank():
    data = DENTAL.assign(flag=np.where(DENTAL.male == 1, "Y", ""))
    with pytest.warns(Warned, match="'flag' has one level.*Blank text"):
        smf.robust_gee("distance ~ age + flag", "subject", data).fit()
    with pytest.raises(ValueError, match=r"flag.*Blank text"):
        smf.robust_gee("distance ~ age + I(flag == 'Y')", "subject", data)


def scores():
    data = study(outliers=0)
    return data.assign(y=np.clip(np.rint(2 * data.y + 2), 0, 10))


def test_numerals_out_of_order_and_the_order_in_the_summary():
    data = scores().assign(y=lambda d: pd.cut(d.y, [-1, 3, 6, 10], labels=["5", "8", "10"]).astype(str))
    data["y"] = data.y.astype("category").cat.as_ordered()
    with pytest.warns(Warned, match="spell numbers"):
        results = smf.robust_gee("y ~ t", "subject", data, family="ordinal").fit()
    assert "10 < 5 < 8" in flat(results.summary())


@pytest.mark.parametrize("code", [99, -99])
def test_a_missing_code_in_an_ordered_response(code):
    data = scores().assign(y=lambda d: d.y.mask(d.index % 9 == 0, code))
    with pytest.warns(Warned, match=f"responses are {code}, far from all the others"):
        smf.robust_gee("y ~ t", "subject", data, family="ordinal").fit()


def test_a_subject_keeps_its_effect_in_another_clinic():
    results = smf.robust_mixedlm("distance ~ age + (1 | clinic) + (1 | subject)", DENTAL, norm="least_squares").fit()
    effects = results.random_effects_frame().set_index("label")["estimate"]
    new = pd.DataFrame({"age": 14, "subject": "M10", "clinic": [0, np.nan]})
    expected = results.predict(new) + effects["M10"] + [effects[0], 0]
    assert_allclose(results.predict(new, random_effects=True), expected)
    assert effects["M10"] > 1  # Otherwise leaving it out would hardly show.


def test_a_date_level_given_as_text_is_refused():
    data = DENTAL.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DENTAL.index // 4, "D"))
    results = smf.robust_mixedlm("distance ~ age + (1 | day)", data).fit()
    with pytest.raises(ValueError, match="only in its type"):
        results.predict({"age": [9], "day": ["2020-01-02"]}, random_effects=True)


def test_a_factor_that_is_labelled_only_at_its_ends():
    labelled = DENTAL.assign(k=pd.Categorical.from_codes(DENTAL.f, ["low", 2.0, "high"]))
    found = smf.robust_gee("distance ~ k", "subject", labelled).fit()
    expected = smf.robust_gee("distance ~ C(f)", "subject", DENTAL).fit()
    assert_allclose(found.marginal_means("k").params, expected.marginal_means("f").params)
    assert_allclose(found.anova(), expected.anova())


def test_a_polars_column_of_very_large_integers():
    data = pl.from_pandas(DENTAL).with_columns(id=pl.Series([10**20 + i // 4 for i in range(108)], dtype=pl.Int128))
    expected = smf.robust_gee("distance ~ age", "subject", DENTAL).fit()
    assert_allclose(smf.robust_gee("distance ~ age", "id", data).fit().bse, expected.bse)


@pytest.mark.parametrize("weight", [0, -1])
def test_var_weights_of_new_rows_must_be_positive(weight):
    results = smf.robust_mixedlm("distance ~ age + (1 | subject)", DENTAL.assign(w=1 + DENTAL.f), var_weights="w").fit()
    with pytest.raises(ValueError, match="must be positive"):
        results.get_prediction(DENTAL[:2].assign(w=weight), random_effects=True)
    assert "average row" in results.icc().attrs["row"]


def test_a_negative_mean_is_no_square_root():
    results = smf.robust_gee("np.sqrt(distance) ~ age", "subject", DENTAL).fit()
    with pytest.warns(Warned, match="no square roots"):
        means = results.marginal_means("age", at={"age": [-100, 10]}, transform="auto")
    assert means.params.isna().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:The responses do not follow")
def test_a_share_that_passes_one_by_rounding():
    shares = DENTAL.distance / DENTAL.distance.max()
    found = smf.robust_gee("s ~ age", "subject", DENTAL.assign(s=np.float32(shares * 1.00000015)), family="fractional")
    expected = smf.robust_gee("s ~ age", "subject", DENTAL.assign(s=shares), family="fractional")
    assert_allclose(found.fit().params, expected.fit().params, atol=1e-4)


def test_a_bar_that_is_read_as_or_says_so():
    data = DENTAL.assign(tr=DENTAL.index % 2, per=1 * (DENTAL.age > 10))
    is_patsy = os.environ.get("SM_FORMULA_ENGINE", "patsy") == "patsy"  # formulaic has no such operator.
    refusal = nullcontext() if is_patsy else pytest.raises(ValueError, match=r"Operator `\|`")
    with pytest.warns(Warned, match="logical OR"), refusal:
        smf.robust_mixedlm("distance ~ age + (tr | per)", data, groups="subject")


def test_bars_inside_brackets_and_a_double_bar_on_a_factor():
    data = fault("crossed")
    bracketed = smf.robust_mixedlm("y ~ (x + (1 | id) + (1 | item))", data).fit()
    assert_allclose(bracketed.bse, smf.robust_mixedlm("y ~ x + (1 | id) + (1 | item)", data).fit().bse)
    uncorrelated = smf.robust_mixedlm("y ~ x + (0 + h || id)", data, norm="least_squares").fit()
    assert uncorrelated.variance_components()["kind"].tolist() == ["variance"] * 3


def test_site_codes_are_not_taken_for_numbers():
    assert (
        len(
            smf.robust_gee(
                "distance ~ site", "subject", DENTAL.assign(site=[f"{i % 18:03}" for i in range(108)])
            ).exog_names
        )
        == 18
    )


@pytest.mark.parametrize("q", [0.1, 0.5, 0.8])
def test_a_regression_quantile_solves_its_linear_program(q):
    # Whole-numbered times would leave several solutions.
    data = study().assign(t=lambda d: d.t + d.x**2)
    results = smf.robust_gee("y ~ t + group + x", "subject", data, norm=rg.norms.Quantile(q)).fit()
    X, n = results.model.exog, len(data)
    costs = np.concatenate([np.zeros(4), np.full(n, q), np.full(n, 1 - q)])
    bounds = [(None, None)] * 4 + [(0, None)] * (2 * n)
    expected = optimize.linprog(costs, A_eq=np.hstack([X, np.eye(n), -np.eye(n)]), b_eq=data.y, bounds=bounds).x[:4]
    assert_allclose(results.params, expected, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(results)).model.fit().params, expected, atol=1e-6)


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_a_quantile_has_its_asymptotic_value_and_variance(structure):
    data = rg.datasets.simulate(10_000, 2, params=(0, 0, 0, 0, 0), correlation=0.0)
    results = smf.robust_gee("y ~ 1", "subject", data, norm=rg.norms.Quantile(0.9), cov_struct=structure).fit()
    assert results.params.iloc[0] == pytest.approx(1.2816, abs=0.035)
    assert results.bse.iloc[0] == pytest.approx(np.sqrt(0.09 / 20_000) / 0.1755, rel=0.08)


def test_the_loglog_link_mirrors_cloglog_and_equals_binomial_gee_under_cloglog():
    data = scores()
    fitted = smf.robust_gee("y ~ t + x", "subject", data, family="ordinal", link="loglog").fit()
    mirror = smf.robust_gee("I(-y) ~ t + x", "subject", data, family="ordinal", link="cloglog").fit()
    assert_allclose([fitted.params, fitted.bse], [-mirror.params, mirror.bse], rtol=1e-5)
    data["high"] = 1 * (data.y > 4)
    binary = smf.robust_gee("high ~ t + x", "subject", data, family="ordinal", link="loglog").fit()
    expected = smf.glm("high ~ t + x", data, family=sm.families.Binomial(sm.families.links.CLogLog())).fit()
    assert_allclose(binary.params, expected.params[1:], rtol=1e-5)


def test_an_ordinal_model_without_covariates():
    data = scores()
    results = smf.robust_gee("y ~ 1", "subject", data, family="ordinal").fit()
    shares = data.y.value_counts(normalize=True).sort_index().cumsum().iloc[:-1]
    assert_allclose(pickle.loads(pickle.dumps(results)).thresholds, np.log(shares / (1 - shares)), atol=1e-6)
    assert "Ordinal" in str(results.summary())


def test_an_ordinal_chance_far_outside_the_data_has_limits():
    results = smf.robust_gee("y ~ x", "subject", scores(), family="ordinal", link="probit").fit()
    assert np.isfinite(results.get_prediction({"x": [-1e4, 1e4]}, above=4).conf_int()).all()
    assert np.isfinite(results.get_prediction({"x": [-1e4, 1e4]}).conf_int()).all()


def test_proportional_odds_is_tested_at_every_cut_and_for_each_term():
    """The arm moves only the third of five cuts, which four even cuts would leave out."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(3000) // 3, "arm": np.arange(3000) % 2, "x": rng.normal(size=3000)})
    cuts = np.array([-1.4, -0.4, 0.0, 0.4, 1.4]) + np.outer(data.arm, [0, 0, 0.25, 0, 0])
    data["y"] = ((0.5 * data.x + rng.logistic(size=3000)).to_numpy()[:, None] > cuts).sum(axis=1)
    results = smf.robust_gee("y ~ arm + x", "id", data, family="ordinal").fit()
    assert results.proportional_odds_test().pvalue < 1e-3
    assert results.proportional_odds_test("arm").pvalue < 1e-3 < 0.05 < results.proportional_odds_test("x").pvalue


def test_the_only_random_effect_can_be_tested_under_var_weights():
    data = DENTAL.assign(w=1 + DENTAL.f)
    larger = smf.robust_mixedlm("distance ~ age + (1 | subject)", data, var_weights="w", norm="least_squares").fit(
        reml=False
    )
    smaller = smf.robust_gee("distance ~ age", "subject", data, weights="w", norm="least_squares").fit()
    expected = 2 * (larger.llf - smf.wls("distance ~ age", data, weights=data.w).fit().llf)
    assert larger.variance_test(smaller).statistic == pytest.approx(expected, abs=1e-4)


def test_predictions_with_the_effects_of_some_factors():
    results = smf.robust_mixedlm("distance ~ age + (1 | clinic) + (1 | subject)", DENTAL).fit()
    found = results.get_prediction(DENTAL[["age", "clinic"]], random_effects=["clinic"]).summary_frame()
    expected = results.get_prediction(DENTAL.assign(subject="new"), random_effects=True).summary_frame()
    assert_allclose(found, expected)
    assert_allclose(results.predict(random_effects=["clinic"]), expected["mean"])


def test_pooled_results_name_their_estimator():
    fits = [
        smf.rank_gee("distance ~ age", "subject", DENTAL.assign(distance=DENTAL.distance + DENTAL.f / n)).fit()
        for n in (5, 9)
    ]
    assert "RankGEE" in str(rg.pool(fits).summary())
