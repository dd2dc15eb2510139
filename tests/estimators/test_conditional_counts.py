"""The conditional fit for counts and amounts: against its method page, other programs and known truths."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import slow_counts as slow
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from support import HERE, assert_same, reference

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._estimators.conditional.search.iteration import Iteration, Unknowns
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.rates import model, solver, start
from robustgee._estimators.rates.correction import CorrectionTable
from robustgee._estimators.specification import FitOptions
from robustgee._families.conditional import AMOUNTS, COUNTS

FAMILIES = ["poisson", "negative_binomial", "gamma"]
FORMULA = "y ~ t + arm + x"
SLOPES = np.array([0.1, -0.3, 0.2])


def study(family="negative_binomial", n_subjects=60, mean=10, between=0.5, within=0.1, drift=0.0, n_visits=5):
    generator = np.random.default_rng(0)
    subject, t = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    data = pd.DataFrame({"subject": subject, "t": t, "arm": subject % 2, "x": generator.normal(size=len(t))})
    rates = mean * np.exp(data[["t", "arm", "x"]] @ SLOPES) * generator.gamma(1 / between, between, n_subjects)[subject]
    rates *= np.exp(drift * (t - 2) * generator.normal(size=n_subjects)[subject])
    if family != "poisson":
        rates *= generator.gamma(1 / within, within, len(t))
    return data.assign(y=rates if family == "gamma" else 1.0 * generator.poisson(rates))


def build(data, family="negative_binomial", formula=FORMULA, groups="subject", **options):
    options = {"cov_struct": "exchangeable", "residuals": "conditional", "time": "t"} | options
    if isinstance(family, str):
        options.setdefault("link", "log")
    return smf.robust_gee(formula, groups, data, family=family, **options)


def fit(*arguments, **options):
    return build(*arguments, **options).fit()


def state_of(results):
    return results._analysis.fit.solution.state


# The method page


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_root_is_that_of_the_method_page(family):
    data = study(family, n_subjects=40, mean=5, between=0.3).drop(index=[31, 42, 43])
    data.loc[[0, 6, 12, 18, 24, 25], "y"] *= [2, 3, 4, 5, 20, 0 if family != "gamma" else 0.05]
    data.loc[data.subject == 20, "y"] *= 30
    data.loc[data.subject == 21, "y"] *= 6
    results = fit(data, family)
    state = state_of(results)
    assert ((state.row_weights > 0.05) & (state.row_weights < 0.95)).any()
    assert state.row_weights.min() == state.subject_weights.min() == 0

    arrays = (data.y.to_numpy(), results.model.exog, data.subject.to_numpy(), results.fittedvalues.to_numpy())
    found = slow.one_round(
        *arrays, int(family != "gamma"), state.within, state.between, state.row_weights, state.subject_weights
    )
    assert_allclose(slow.weight(np.clip(found["row deviates"], -9, 9)), state.row_weights, atol=0.01)
    assert_allclose(found["subject weights"], state.subject_weights, atol=0.01)
    assert_allclose(np.exp(results.random_effects_frame()["estimate"]), found["levels"], rtol=1e-3)
    # Each total is compared with its standard deviation. The package interpolates its corrections.
    terms = np.column_stack([found["scores"], found["variances"][:, int(family == "poisson") :]])
    assert_allclose(terms.sum(axis=0) / np.linalg.norm(terms, axis=0), 0, atol=0.01)

    listed = results.outliers(0.99).summary_frame().query("reason == 'row' and abs(z) < 7")
    assert_allclose(listed.z, pd.Series(found["row deviates"], data.index)[listed.index], atol=1e-3)


@pytest.mark.parametrize(
    ("law", "logs"),
    [(COUNTS, (-5.5, -0.5)), (COUNTS, (-0.25, -4)), (COUNTS, (1.75, 0.5)), (COUNTS, (5.5, -2)), (AMOUNTS, (2, -3))],
)
@pytest.mark.parametrize("norm", [DEFAULT_NORM, rg.norms.Tukey()], ids=["default", "tukey"])
def test_the_corrections_are_expectations_under_the_law(law, logs, norm):
    """These means and dispersions are points of the grid. The test of the root covers the interpolation."""
    mean, alpha = np.exp(logs)
    found = CorrectionTable(law, norm.weights).at(np.array([mean]), np.array([alpha]))
    expected = slow.Law(int(law.poisson_share), mean, alpha).corrections(norm.weights)
    assert_allclose(1 - np.ravel([found.mean, found.square]), 1 - np.array(expected), rtol=0.02)


@pytest.mark.parametrize("law", [COUNTS, AMOUNTS], ids=["counts", "amounts"])
def test_no_value_beyond_the_limit_is_given_a_rough_deviate(law):
    generator = np.random.default_rng(0)
    mean, alpha = np.exp(generator.uniform([-8, -8], [8, 2], (20_000, 2))).T
    variance = law.relative_variance(mean, alpha)
    values = law.rounded(
        stats.gamma.ppf(stats.norm.cdf(generator.uniform(-4, 4, 20_000)), 1 / variance) * variance * mean
    )
    exact = law.deviates(values, mean, alpha)
    quick = law.deviates_beyond(2.5, values, mean, alpha)
    assert (quick != exact).mean() > 0.2
    assert_allclose(DEFAULT_NORM.weights(quick), DEFAULT_NORM.weights(exact), rtol=0, atol=1e-12)


@pytest.mark.parametrize("structure", ["exchangeable", "independence"])
def test_the_bread_is_the_slope_of_the_equation(structure):
    data = study(n_subjects=400)
    data.loc[::19, "y"] *= 3
    fitted = fit(data, cov_struct=structure)._analysis.fit
    coef = fitted.solution.coef
    totals = [
        [
            fitted.solver.evaluate(fitted.panel, coef + sign * step, fitted.solution).subject_scores.sum(0)
            for sign in (-1, 1)
        ]
        for step in 0.01 * np.eye(4)
    ]
    slopes = np.array([(low - high) / 0.02 for low, high in totals])
    assert_allclose(fitted.equation.bread.diagonal(), slopes.diagonal(), rtol=0.04)


# Other programs


@pytest.mark.parametrize("family", FAMILIES)
def test_clean_data_give_about_the_fit_of_lme4(family):
    """lme4's intercepts are normal, and it estimates the median subject's."""
    data = pd.read_csv(HERE / "reference" / "counts.csv")
    expected = reference("counts")[family]
    results = fit(data, family, f"{family} ~ t + arm + x", exposure="weeks")
    params = np.array(expected["params"])
    params[0] += expected["between"] / 2
    assert_allclose((results.params - params) / expected["bse"], 0, atol=0.5)
    assert_allclose(results.standard_errors("naive"), expected["bse"], rtol=0.1)
    variances = results.variance_components()["estimate"]
    assert_allclose(variances, [expected["between"], expected["within"]][: len(variances)], rtol=0.12)
    # lme4 predicts the mode of the log of a level, and the mean of the level is higher by half its variance.
    means = expected["fitted"] * np.exp(results.random_effects_frame()["std dev"].to_numpy() ** 2 / 2)
    assert np.median(np.abs(results.subject_fittedvalues[data.t == 0] / means - 1)) < 0.03


def test_without_weights_the_poisson_fit_is_a_negative_binomial_regression_of_the_totals():
    data = study("poisson").assign(weeks=lambda frame: 1 + frame.index % 3, age=lambda frame: frame.subject % 7)
    fitted = build(data, "poisson", "y ~ arm + age", exposure="weeks")._study.solve(FitOptions(), None, None)
    iteration = Iteration(fitted.solver.model_at(fitted.panel, fitted.solution.coef, fitted.solution))
    assert iteration.run(rg.norms.LeastSquares(), 100, Unknowns.WEIGHTS_AND_COEFFICIENTS)
    rows = iteration.model.rows

    totals = data.groupby("subject").agg({"y": "sum", "weeks": "sum", "arm": "first", "age": "first"})
    family = sm.families.NegativeBinomial(alpha=rows.between)
    exog = sm.add_constant(totals[["arm", "age"]])
    expected = sm.GLM(totals.y, exog, family, exposure=totals.weeks.to_numpy()).fit(tol=1e-12)
    assert_allclose(rows.panel.predictor.params(rows.mean.coef), expected.params, atol=1e-5)
    shape = 1 / rows.between
    assert_allclose(rows.levels.mean, (shape + totals.y) / (shape + expected.fittedvalues), rtol=1e-4)


# Known truths


@pytest.mark.parametrize(
    ("family", "mean", "within", "options"),
    [
        ("poisson", 0.3, 0, {}),
        ("negative_binomial", 4, 0.5, {}),
        ("negative_binomial", 4, 0.2, {"norm": "tukey"}),
        ("gamma", 1, 0.3, {"cov_struct": "independence"}),
    ],
)
def test_a_large_clean_study_gives_the_true_variances_and_the_classical_mean(family, mean, within, options):
    data = study(family, 4000, mean, between=0.8, within=within or 1, n_visits=4)
    results = fit(data, family, **options)
    table = results.variance_components(alpha=0.002)
    truths = [0.8, within][: len(table)]
    assert ((table.lower < truths) & (truths < table.upper)).all()
    assert_allclose(table.estimate, truths, rtol=0.1)
    assert results.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.02)
    assert_allclose((results.params.iloc[1:] - SLOPES) / results.bse.iloc[1:], 0, atol=3)


def test_a_count_is_judged_by_its_subject_in_both_tails():
    data = study(between=1.0, within=0.03)
    data.loc[data.subject == 0, "y"] = [3, 2, 40, 4, 3]
    data.loc[data.subject == 2, "y"] = [45, 50, 55, 60, 65]
    data.loc[data.subject == 4, "y"] = [40, 45, 2, 55, 60]
    data.loc[data.subject.isin([0, 2, 4]), "x"] = 0
    results = fit(data)
    listed = results.outliers().summary_frame().query("subject in [0, 2, 4]")
    assert listed.index.tolist() == [2, 22]
    assert np.sign(listed.z).tolist() == [1, -1]
    assert (results.robust_weights[data.subject == 2] == 1).all()
    marginal = fit(data, residuals="marginal").robust_weights
    assert marginal[22] == 1
    assert marginal[data.subject == 2].max() < 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_wild_row_is_a_missed_visit_however_large_it_is(family):
    data = study(family)
    without = fit(data.drop(index=7), family)
    for size in (1e4, 1e250):
        assert_same(fit(data.assign(y=data.y.mask(data.index == 7, size)), family), without, 1e-3)


def test_wild_subjects_are_rejected_unless_only_rows_are():
    clean = study(between=0.2)
    data = clean.assign(y=clean.y * np.where(clean.subject < 6, 30, 1))
    results = fit(data)
    listed = results.outliers().summary_frame()
    assert listed.query("reason == 'subject'").subject.unique().tolist() == [0, 1, 2, 3, 4, 5]
    assert_allclose((results.params - fit(clean.query("subject >= 6")).params) / results.bse, 0, atol=0.3)
    assert "effects of its own" not in str(results.summary())
    assert results.combined_test("x").pvalue < 1e-6

    kept = fit(data, downweight="rows")
    assert kept.subject_weights.min() > 0.5
    assert kept.fittedvalues.mean() == pytest.approx(data.y.mean(), rel=0.15)


def test_units_exposure_order_and_case_weights_act_as_they_should():
    data = study("gamma")
    data.loc[::23, "y"] *= 6
    results = fit(data, "gamma")
    assert_same(fit(data.sample(frac=1, random_state=0), "gamma"), results, 1e-4)
    assert_same(fit(data.assign(y=data.y * 1e-12, unit=1e-12), "gamma", exposure="unit"), results, 1e-4)
    assert_same(fit(data.assign(w=3.0), "gamma", weights="w"), results, 1e-4)
    weighted = fit(data.assign(w=np.where(data.subject < 30, 1, 1e-6)), "gamma", weights="w")
    assert_allclose((weighted.params - fit(data.query("subject < 30"), "gamma").params) / weighted.bse, 0, atol=0.2)


def test_a_given_alpha_is_the_dispersion_within_subjects():
    data = study()
    free = fit(data)
    held = fit(data, sm.families.NegativeBinomial(alpha=state_of(free).within))
    assert_same(held, free, 1e-3)
    assert held.family.alpha == state_of(free).within
    assert free.family.alpha == pytest.approx(np.prod(1 + free.variance_components()["estimate"]) - 1)


def test_the_route_for_many_subjects_gives_the_same_fit(monkeypatch):
    data = study(n_subjects=400)
    data.loc[::19, "y"] *= 10
    data.loc[data.subject < 40, "y"] *= 30
    plain = fit(data)
    for module in (model, solver, start):
        monkeypatch.setattr(module, "MANY_SUBJECTS", 10)
    assert_allclose((fit(data).params - plain.params) / plain.bse, 0, atol=0.02)


def test_the_epilepsy_trial_loses_one_count_and_keeps_patient_49():
    epilepsy = rg.datasets.load_epilepsy()
    results = fit(epilepsy, formula="seizures ~ progabide + period + np.log(baseline)", time="period")
    assert results.outliers().summary_frame()[["subject", "observed"]].to_numpy().tolist() == [[25, 76]]
    assert results.subject_weights[49] == 1


# Predictions


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_for_the_next_visit_cover_known_and_new_subjects(family):
    data = study(family, n_subjects=3000, mean=60, n_visits=4)
    results = fit(data.query("t < 3 and subject < 600"), family)
    later = data.query("t == 3")
    table = results.get_prediction(later, random_effects=True).summary_frame(alpha=0.2)
    is_known = later.subject < 600
    covered = later.y.between(table.obs_ci_lower, table.obs_ci_upper).groupby(is_known).mean()
    assert_allclose(covered, 0.8, atol=0.055)
    widths = (table.obs_ci_upper - table.obs_ci_lower).groupby(is_known).mean()
    assert widths[True] < 0.6 * widths[False]
    assert_allclose(table["mean"], results.predict(later, random_effects=True))
    columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(table[~is_known][columns], results.get_prediction(later[~is_known]).summary_frame(alpha=0.2))


def test_the_interval_for_a_known_subjects_mean_is_the_gamma_posterior():
    data = study("poisson", n_subjects=1500, mean=0.3, between=1.0).assign(x=0.0)
    results = fit(data, "poisson", "y ~ t + arm")
    first = data.query("t == 0")[results.subject_weights.to_numpy() == 1]
    shape = 1 / state_of(results).between
    counts = data.y.groupby(data.subject).sum()[first.subject].to_numpy()
    means = results.fittedvalues.groupby(data.subject).sum()[first.subject].to_numpy()
    posterior = stats.gamma(shape + counts, scale=results.predict(first).to_numpy() / (shape + means))
    found = results.get_prediction(first, random_effects=True).conf_int(0.2)
    assert_allclose(found.T, posterior.interval(0.8), rtol=0.02)


def test_subjects_are_found_by_their_labels():
    data = study().assign(
        site=lambda frame: frame.subject // 10, name=lambda frame: "p" + (frame.subject % 10).astype(str)
    )
    shuffled = data.sample(frac=1, random_state=0)
    results = fit(shuffled, groups=["site", "name"])
    expected = fit(data).subject_fittedvalues
    assert_allclose(results.predict(random_effects=True).sort_index(), expected, rtol=1e-3)
    assert_allclose(results.predict(data, which="linear", random_effects=True), np.log(expected), atol=1e-3)
    table = results.get_prediction(data.head(2).assign(x=[np.nan, 0]), random_effects=True).summary_frame()
    assert table.isna().all(axis=1).tolist() == [True, False]
    with pytest.raises(ValueError, match="site"):
        results.predict(data.drop(columns="site"), random_effects=True)
    with pytest.raises(ValueError, match="letter case"):
        fit(data, groups="name", time=None).predict(data.assign(name="P1"), random_effects=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_saved_fit_still_reports_and_predicts(family):
    data = study(family)
    data.loc[7, "y"] = 500
    results = fit(data, family)
    prediction = results.get_prediction(data.head(), random_effects=True)
    loaded, loaded_prediction = pickle.loads(pickle.dumps((results, prediction)))
    assert loaded.variance_components().equals(results.variance_components())
    assert loaded.outliers().summary_frame().equals(results.outliers().summary_frame())
    assert (
        loaded.get_prediction(data.head(), random_effects=True)
        .summary_frame()
        .equals(loaded_prediction.summary_frame())
    )
    loaded.remove_data()
    assert "Between subjects" in str(pickle.loads(pickle.dumps(loaded)).summary())
    with pytest.raises(AttributeError, match="remove_data"):
        loaded.predict(data.head(), random_effects=True)


def test_the_other_tools_of_a_fit_work():
    results = fit(study(n_subjects=30))
    assert results.score_test("arm").pvalue == pytest.approx(results.pvalues["arm"], abs=0.05)
    assert results.gof_test().pvalue > 0.01
    assert_allclose(results.get_robustcov_results("jackknife").bse, results.bse, rtol=0.1)
    points = results.plot_qq().axes[0].collections[0].get_offsets().data
    assert np.median(np.abs(points[:, 0] - points[:, 1])) < 0.15


# Warnings and errors


def with_zeros(data, is_zero):
    return data.assign(y=data.y.mask(is_zero, 0))


@pytest.mark.parametrize(
    ("data", "family", "words"),
    [
        (study(within=0.3), "poisson", "times its variance"),
        (with_zeros(study(n_subjects=100, mean=20), np.arange(500) % 7 < 2), "negative_binomial", "too many zeros"),
        (with_zeros(study(n_subjects=300, between=0.1), np.arange(1500) < 300), "negative_binomial", "no event at all"),
        (study(drift=0.3), "negative_binomial", "levels drift"),
        (with_zeros(study(mean=50, n_visits=20), np.arange(1200) < 15), "negative_binomial", "are rejected: '0'"),
        (study("poisson", 200, between=1.0).eval("y = y + 0.5"), "gamma", "more slowly with the mean"),
    ],
    ids=["overdispersion", "zeros", "empty subjects", "drift", "one subject's zeros", "variance function"],
)
def test_a_wrong_conditional_law_is_reported(data, family, words):
    with pytest.warns(rg.RobustGEEWarning) as raised:
        fit(data, family)
    assert any(words in str(warning.message) for warning in raised)


def test_a_few_wrong_zeros_are_outliers_and_raise_no_warning():
    data = study(n_subjects=200, mean=100, between=0.2)
    is_zero = np.arange(1000) % 23 == 0
    assert fit(with_zeros(data, is_zero)).robust_weights[is_zero].mean() < 0.1


def test_one_row_for_each_subject_gives_a_marginal_fit():
    data = study(n_subjects=400, n_visits=1)
    results = fit(data, formula="y ~ arm + x")
    assert results.family.alpha == pytest.approx(0.65, abs=0.12)
    assert "cannot be divided" in str(results.summary())
    with pytest.raises(AttributeError, match="one row for each subject"):
        results.variance_components()


@pytest.mark.parametrize(("is_zero", "formula"), [("arm == 1", "y ~ t * arm"), ("t == 0", "y ~ C(t)")])
def test_a_category_with_no_events_is_never_passed_as_converged(is_zero, formula):
    # Rounding decides whether the bread turns singular, which is an error, or the fit ends with a warning.
    data = study()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            assert not fit(with_zeros(data, data.eval(is_zero)), formula=formula).converged
            said = [str(warning.message) for warning in raised]
        except rg.FitError as error:
            said = [str(error)]
    assert any("Separation" in message for message in said)


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        ("gamma", {"link": None}, "needs the log link"),
        ("poisson", {"cov_struct": "ar1"}, "'exchangeable' or 'independence'"),
        ("poisson", {"norm": "huber"}, "rejects far values"),
        ("poisson", {"scale_by": "visit"}, "scale_by needs the Gaussian"),
        ("poisson", {"weights": "y"}, "each subject's rows share one"),
        ("poisson", {"formula": "I(1 * (y > 9)) ~ t"}, "always 0 or 1"),
        ("poisson", {"formula": "I(y / 3) ~ t"}, "whole counts"),
        ("tweedie", {}, "'negative_binomial' or 'gamma'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(family, options, words):
    with pytest.raises(ValueError, match=words):
        build(study().eval("y = y + 1"), family, **options)


def test_a_held_correlation_and_constant_amounts_are_refused():
    with pytest.raises(ValueError, match="cannot be held"):
        fit(study()).sensitivity_params(0.1, 0.5, 2)
    with pytest.raises(rg.FitError, match="constant within subjects"):
        fit(study().eval("y = 1.5 + subject"), "gamma", "y ~ arm")
