"""Mixed models with a family, against lme4, glmmTMB and ordinal, and against a likelihood summed on a fine grid."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import robustgee as rg
import robustgee.formula.api as smf

pytestmark = pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "glmer.csv")
IN_R = json.loads((REFERENCE / "glmer.json").read_text())
BINOMIAL = {"family": "binomial"}
POISSON = {"family": "poisson", "exposure": "days"}
NEGATIVE_BINOMIAL = {"family": "negative_binomial"}
CASES = {
    "logit": ("yes", "(1 | id)", BINOMIAL),
    "probit": ("yes", "(1 | id)", BINOMIAL | {"link": "probit"}),
    "cloglog": ("s + f", "(1 | id)", BINOMIAL | {"link": "cloglog"}),
    "poisson": ("n", "(1 | id)", POISSON),
    "ordinal": ("grade", "(1 | id)", {"family": "ordinal"}),
    "slope": ("n", "(t | id)", POISSON),
    "by_row": ("wide", "(1 | id) + (1 | id:t)", {"family": "poisson"}),
    "crossed": ("s + f", "(1 | id) + (1 | item)", BINOMIAL),
    "negative_binomial": ("wide", "(1 | site) + (1 | id)", NEGATIVE_BINOMIAL),
    "gamma": ("cost", "(t | id)", {"family": "gamma"}),
    "ordinal_nested": ("grade", "(1 | site) + (1 | id)", {"family": "ordinal", "link": "probit"}),
    "wide": ("wide", "(1 | id)", NEGATIVE_BINOMIAL),
    "cost": ("cost", "(1 | id)", {"family": "gamma"}),
    "hazards": ("grade", "(1 | id)", {"family": "ordinal", "link": "cloglog"}),
}


def model(name, data=DATA, **options):
    response, bars, of_case = CASES[name]
    return smf.robust_mixedlm(f"{response} ~ t + arm + {bars}", data, **of_case | options)


@cache
def classical(name):
    return model(name, norm="least_squares").fit("naive")


@pytest.mark.parametrize("name", IN_R)
def test_classical_fit_is_that_of_r(name):
    results, expected = classical(name), IN_R[name]
    is_exact = CASES[name][1] == "(1 | id)"
    assert_allclose((results.params - expected["coef"]) / expected["bse"], 0, atol=0.002 if is_exact else 0.02)
    assert_allclose(results.bse, expected["bse"], rtol=0.02)
    entries = results.cov_struct.covariance[np.tril_indices(len(results.cov_struct.covariance))]
    assert_allclose(np.sort(entries[entries != 0]), np.sort(expected["variances"]), atol=0.001 if is_exact else 0.01)
    # With several nodes glmer leaves out the saturated likelihood, and with an effect for each row it is too rough.
    if name not in ("cloglog", "poisson", "by_row"):
        assert results.llf == pytest.approx(expected["llf"], abs=0.001 if is_exact else 0.5)
    if "thresholds" in expected:
        assert_allclose(results.thresholds, expected["thresholds"], atol=0.005)
    if "sigma" in expected:
        dispersion = results.variance_components().estimate.iloc[-1]
        assert dispersion == pytest.approx(expected["sigma"] ** (2 if name == "gamma" else -1), rel=0.01)


GRID = np.linspace(-7, 7, 281)
CHANCES = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def slow_logs(name, values):
    """Each subject's log-likelihood at the intercept, two slopes, the variance and any further parameters."""
    predictor = (values[0] + values[1] * DATA.t + values[2] * DATA.arm).to_numpy()[:, None] + values[3] ** 0.5 * GRID
    y = DATA[[CASES[name][0].split()[0]]].to_numpy()
    mean = np.exp(predictor)
    if name in ("ordinal", "hazards"):  # The intercept is minus the first threshold.
        limits = np.array([-np.inf, 0, *(values[4:] + values[0]), np.inf])
        below = special.expit if name == "ordinal" else stats.gumbel_l.cdf
        rows = np.log(below(limits[y + 1] - predictor) - below(limits[y] - predictor) + 1e-300)
    elif name == "logit":
        rows = stats.bernoulli.logpmf(y, special.expit(predictor))
    elif name == "cloglog":
        rows = stats.binom.logpmf(y, 8, -np.expm1(-mean))
    elif name == "poisson":
        rows = stats.poisson.logpmf(y, mean * DATA[["days"]].to_numpy())
    elif name == "wide":
        rows = stats.nbinom.logpmf(y, 1 / values[4], 1 / (1 + values[4] * mean))
    else:
        rows = stats.gamma.logpdf(y, 1 / values[4], scale=values[4] * mean)
    return special.logsumexp(rows.reshape(60, 6, -1).sum(axis=1), axis=1, b=CHANCES)


def all_estimates(results):
    if hasattr(results, "thresholds"):
        first, *others = results.thresholds
        return np.array([-first, *results.params, results.cov_re.iloc[0, 0], *others])
    return np.append(results.params, results.variance_components().estimate)


@pytest.mark.parametrize("name", ["cloglog", "poisson", "wide", "cost", "hazards"])
def test_one_intercept_maximises_the_exact_likelihood(name):
    results = classical(name)
    values = all_estimates(results)
    assert results.llf == pytest.approx(slow_logs(name, values).sum(), abs=0.001)
    scores = approx_fprime(values, lambda values: slow_logs(name, values), centered=True)
    assert_allclose(scores.sum(axis=0) / np.linalg.norm(scores, axis=0), 0, atol=0.002)
    assert results.aic == pytest.approx(2 * len(values) - 2 * results.llf)


def test_likelihood_with_an_effect_for_each_row():
    results = classical("by_row")
    of_subject, of_row = results.variance_components().estimate ** 0.5
    shifts = of_subject * GRID[::4, None] + of_row * GRID[::4]
    means = results.predict(DATA).to_numpy()[:, None, None] * np.exp(shifts)
    rows = special.logsumexp(stats.poisson.logpmf(DATA.wide.to_numpy()[:, None, None], means), 2, 4 * CHANCES[::4])
    exact = special.logsumexp(rows.reshape(60, 6, -1).sum(axis=1), axis=1, b=4 * CHANCES[::4]).sum()
    assert results.llf == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("name", ["logit", "wide", "ordinal"])
def test_means_over_the_effects_have_the_errors_of_the_whole_sandwich(name):
    results = model(name, norm="least_squares").fit("robust")
    values = all_estimates(results)
    scores = approx_fprime(values, lambda values: slow_logs(name, values), centered=True)
    influences = scores @ np.linalg.inv(approx_hess(values, lambda values: slow_logs(name, values).sum()))

    def means(values):
        predictor = values[0] + values[1] + values[2] * np.arange(2)[:, None] + values[3] ** 0.5 * GRID
        if name == "ordinal":
            predictor = predictor - values[0] - values[4]
        return (np.exp if name == "wide" else special.expit)(predictor) @ CHANCES

    table = results.marginal_means("arm", at={"t": 1}, **{"above": 1} if name == "ordinal" else {})
    assert_allclose(table.params, means(values), rtol=1e-6)
    assert_allclose(table.bse, np.linalg.norm(influences @ approx_fprime(values, means).T, axis=0), rtol=0.03)
    errors = np.linalg.norm(influences, axis=0)
    assert_allclose(results.bse[["t", "arm"]], errors[1:3], rtol=0.03)
    if name == "ordinal":
        assert_allclose(results.thresholds_frame()["std err"], errors[[0, 4, 5]], rtol=0.03)


def test_means_with_slopes_and_crossed_effects():
    results = classical("slope")
    design = np.array([[1, 0], [1, 1]])
    typical = np.exp(design @ results.params[:2])
    factors = np.exp(np.diag(design @ results.cov_re.to_numpy() @ design.T) / 2)
    at = {"t": [0, 1], "arm": 0}
    assert_allclose(results.marginal_means("t", at=at, random_effects="zero").params, typical)
    assert_allclose(results.marginal_means("t", at=at).params, typical * factors, rtol=1e-6)

    # Under the logit, the mean at a predictor near zero hardly depends on the variances.
    crossed = model("crossed").fit()
    at = {"t": 0, "arm": crossed.params.iloc[0] / -crossed.params["arm"]}
    averaged, zero = (crossed.marginal_means("t", at=at, random_effects=how) for how in ("average", "zero"))
    slope = stats.logistic.pdf(GRID * crossed.cov_struct.covariance.trace() ** 0.5) @ CHANCES
    assert_allclose(averaged.bse / slope, zero.bse / 0.25, rtol=1e-4)


def test_predicted_effects_and_shares_of_the_variance():
    results = classical("logit")
    spread = results.cov_re.iloc[0, 0] ** 0.5
    rows = DATA[DATA.id == 1]
    chances = special.expit(results.predict(rows, which="linear").to_numpy()[:, None] + spread * GRID)
    posterior = stats.bernoulli.pmf(rows[["yes"]], chances).prod(axis=0) * CHANCES
    effect = np.average(spread * GRID, weights=posterior)
    deviation = np.average((spread * GRID - effect) ** 2, weights=posterior) ** 0.5
    assert_allclose(results.random_effects_frame().loc[0, ["estimate", "std dev"]].tolist(), [effect, deviation], 1e-3)
    expected = special.expit(results.predict(rows, which="linear") + effect)
    assert_allclose(results.predict(rows, random_effects=True), expected, rtol=1e-3)
    assert_allclose(results.get_prediction(rows, random_effects=True).predicted, expected, rtol=1e-3)
    icc = results.icc().iloc[0]
    assert icc.lower < icc.estimate == pytest.approx(spread**2 / (spread**2 + np.pi**2 / 3))
    assert icc.estimate < icc.upper < 0.7


def test_variances_are_tested_by_their_likelihood_ratio():
    test = classical("slope").variance_test(classical("poisson"))
    intercept_in_r = IN_R["poisson"]["llf"] + stats.poisson.logpmf(DATA.n, DATA.n).sum()
    # Laplace's approximation is too rough for the slopes' likelihood, which is summed over a grid instead.
    slope = classical("slope")
    effects = np.linalg.cholesky(slope.cov_re) @ np.reshape(np.meshgrid(GRID[::2], GRID[::2]), (2, -1))
    means = slope.predict(DATA, exposure=DATA.days).to_numpy()[:, None] * np.exp(
        effects[0] + np.outer(DATA.t, effects[1])
    )
    logs = stats.poisson.logpmf(DATA[["n"]], means).reshape(60, 6, -1).sum(axis=1)
    with_slopes = special.logsumexp(logs, axis=1, b=4 * np.outer(CHANCES[::2], CHANCES[::2]).ravel()).sum()
    assert test.statistic == pytest.approx(2 * (with_slopes - intercept_in_r), abs=0.1)
    plain = smf.robust_gee("yes ~ t + arm", "id", DATA, **BINOMIAL).fit()
    of_glm = smf.logit("yes ~ t + arm", DATA).fit(disp=False).llf
    assert classical("logit").variance_test(plain).statistic == pytest.approx(2 * (IN_R["logit"]["llf"] - of_glm), 1e-4)


@pytest.mark.parametrize("name", ["slope", "negative_binomial", "gamma", "wide", "cost"])
def test_wild_rows_and_a_wild_subject_change_little(name):
    response = CASES[name][0]
    is_wild = (DATA.index % 40 == 7) & (DATA[response] > 0)
    clean = model(name).fit()
    fits = [
        model(name, DATA.assign(**{response: DATA[response] * np.where(is_wild, size, 1)})).fit() for size in (1e4, 1e9)
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-3)
    assert (fits[0].robust_weights[is_wild] == 0).all()
    data = DATA.assign(**{response: DATA[response].where(DATA.id != 3, (DATA[response] + 1) * 10_000)})
    wild = model(name, data).fit()
    assert (wild.robust_weights[DATA.id == 3] < 0.1).all()
    for results in (fits[0], wild):
        assert (np.abs(results.params - clean.params) < 0.6 * clean.bse).all()
        assert_allclose(results.bse, clean.bse, rtol=0.3)
    twin = model(name, data, norm="least_squares").fit()
    assert_allclose(wild.outliers().effects().classical, twin.params, atol=1e-3)


def test_a_subject_with_only_zeros_among_large_counts_is_rejected():
    results = model("wide", DATA.assign(wide=(DATA.wide + 1) * np.where(DATA.id == 3, 0, 1000))).fit()
    assert results.converged and (results.robust_weights[DATA.id == 3] < 0.1).all()


def test_a_wild_site_of_binary_responses_is_rejected_and_rare_events_are_not():
    generator = np.random.default_rng(0)
    site = np.repeat(np.arange(30), 100)
    predictor = -1.5 + 0.3 * generator.normal(size=30)[site] + generator.logistic(size=3000)
    wild = pd.DataFrame({"site": site, "y": (predictor > 0) ^ (site == 0)})
    results = smf.robust_mixedlm("y ~ 1 + (1 | site)", wild, **BINOMIAL).fit()
    assert results.random_effects_frame().weight[0] < 0.1 and results.cov_re.iloc[0, 0] < 0.2

    # Two events in one subject are many standard errors from what is expected, but no rarity among 500 subjects.
    rare = pd.DataFrame({"id": np.arange(3000) // 6, "y": 1 * (np.arange(3000) % 60 == 0)})
    rare.loc[1, "y"] = 1
    for family, response in (("binomial", rare.y), ("poisson", rare.y + (rare.index == 60))):
        results = smf.robust_mixedlm("y ~ 1 + (1 | id)", rare.assign(y=response), family=family).fit()
        assert results.robust_weights.min() > 0.9


@pytest.mark.parametrize(("family", "mean"), [("poisson", 1), ("negative_binomial", 20), ("gamma", 1)])
def test_the_weights_leave_no_bias(family, mean):
    generator = np.random.default_rng(1)
    subject = np.arange(20_000) // 5
    means = mean * np.exp(0.6 * generator.normal(size=4000)[subject])
    means *= 1 if family == "poisson" else generator.gamma(3, 1 / 3, len(means))
    data = pd.DataFrame({"id": subject, "y": means if family == "gamma" else generator.poisson(means)})
    robust, twin = (
        smf.robust_mixedlm("y ~ 1 + (1 | id)", data, family=family, norm=norm).fit() for norm in (None, "least_squares")
    )
    assert abs(robust.params.iloc[0] - twin.params.iloc[0]) < 0.01
    # Without the corrections, the variances are 4% to 6% too low.
    assert_allclose(robust.variance_components().estimate, twin.variance_components().estimate, rtol=0.025)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("yes ~ I(yes * (t > 0.5)) + (1 | id)", BINOMIAL, "Separation"),
        ("I(n * arm) ~ arm + (t | id)", POISSON, "Separation"),
        ("grade ~ I(grade == 3) + (1 | id)", {"family": "ordinal"}, "Separation"),
        ("arm ~ t + (1 | id)", BINOMIAL, "nearly always alike"),
    ],
)
@pytest.mark.parametrize("norm", [None, "least_squares"])
def test_an_estimate_that_does_not_exist_is_refused(formula, options, message, norm):
    with pytest.raises(ValueError, match=message):
        smf.robust_mixedlm(formula, DATA, norm=norm, **options).fit()


@pytest.mark.filterwarnings("error")
def test_misfit_is_told_from_outliers():
    model("negative_binomial", DATA.assign(wide=DATA.wide * np.where(DATA.index % 25 == 3, 30, 1))).fit()
    with pytest.warns(rg.RobustGEEWarning, match="overdispersed.*negative_binomial"):
        model("wide", family="poisson").fit()
    with pytest.warns(rg.RobustGEEWarning, match="zeros where it expects"):
        model("wide", DATA.assign(wide=(DATA.wide + 5) * (DATA.index % 4 != 1))).fit()


@pytest.mark.parametrize("name", ["logit", "crossed", "ordinal_nested", "gamma"])
def test_a_saved_fit_reports_and_draws_the_same(name):
    results = model(name).fit()
    loaded = pickle.loads(pickle.dumps(results))
    for call in (
        lambda fit: fit.summary(),
        lambda fit: fit.report("arm", classical=True),
        lambda fit: fit.variance_components(),
        lambda fit: fit.r_squared(),
        lambda fit: fit.simulate().tolist(),
    ):
        assert str(call(loaded)) == str(call(results))
    text = results.methods()
    assert "subject-specific" in text and "maximum likelihood" in text and "REML" not in text
    assert ("quadrature" in text) == (name == "logit") and ("Each observation" in text) == (
        name in ("crossed", "gamma")
    )
    assert results.score_test("t = 0").pvalue == pytest.approx(results.pvalues["t"], rel=0.2, abs=0.002)


def test_draws_have_the_means_over_the_effects():
    for name in ("logit", "ordinal", "slope"):
        results = classical(name)
        rows = pd.DataFrame({"id": np.arange(40_000), "t": 1.0, "arm": 1, "days": 1})
        draws = results.simulate(rows)
        expected = results.marginal_means("arm", at={"t": 1}).params[1]
        assert draws.mean() == pytest.approx(expected, abs=4 * draws.sem())


def test_arrays_and_frequencies():
    exog = DATA.assign(const=1)[["const", "t", "arm"]]
    arrays = rg.RobustMixedLM(DATA.n, exog, DATA.id, family="poisson", exposure=DATA.days, norm="least_squares").fit()
    assert_allclose(arrays.params, classical("poisson").params)
    counted = DATA.assign(copies=1 + DATA.index % 2)
    repeated = model("logit", counted.loc[counted.index.repeat(counted.copies)]).fit()
    assert_allclose(model("logit", counted, freq_weights="copies").fit().bse, repeated.bse, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["naive", "satterthwaite"])
def test_means_over_the_effects_follow_a_model_based_covariance(cov_type):
    # Under the log link, a ratio of such means is the exponential of a coefficient.
    results = model("wide").fit(cov_type)
    ratio = results.marginal_means("arm").contrasts("control", scale="ratio").summary_frame()
    assert_allclose(ratio.iloc[0, [4, 5]].astype(float), np.exp(results.conf_int().loc["arm"]), rtol=1e-4)

    results = classical("logit")
    values = all_estimates(results)
    covariance = -np.linalg.inv(approx_hess(values, lambda values: slow_logs("logit", values).sum()))
    gradient = approx_fprime(values, lambda values: special.expit(values[0] + values[3] ** 0.5 * GRID) @ CHANCES)
    error = results.marginal_means("arm", at={"t": 0}).bse[0]
    assert error == pytest.approx(np.sqrt(gradient @ covariance @ gradient), rel=0.02)
    assert "covers the slopes only" in " ".join(
        str(model("logit").fit("morel_bokossa_neerchal").marginal_means("arm")).split()
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_responders_in_one_arm_are_not_lost_in_silence(family):
    generator = np.random.default_rng(0)
    subject = np.arange(320) // 4
    predictor = generator.normal(0, 0.2, 80)[subject] + 3 * (subject % 2) * (subject < 20)
    data = pd.DataFrame({"id": subject, "arm": subject % 2, "s": generator.binomial(30, special.expit(predictor - 1))})
    data = data.assign(f=30 - data.s, y=generator.poisson(np.exp(4 - predictor)))
    formula = f"{'y' if family == 'poisson' else 's + f'} ~ arm + (1 | id)"
    with pytest.warns(rg.RobustGEEWarning, match="tied to the design.*where arm is 1"):
        results = smf.robust_mixedlm(formula, data, family=family).fit()
    assert results.outliers().effects().pvalue["arm"] < 0.01


def test_an_ordinal_report_says_which_means_and_contrasts_it_has():
    text = " ".join(classical("ordinal").report("arm").as_text().split())
    assert "averaged over the random effects" in text and "Contrasts are subject-specific" in text
    assert "whose random effects are zero" not in text


@pytest.mark.parametrize("seed", range(6))
def test_a_dispersion_beneath_nested_effects_converges(seed):
    generator = np.random.default_rng(seed)
    subject = np.arange(480) // 4
    effects = 0.5 * generator.normal(size=120)[subject] + 0.4 * generator.normal(size=30)[subject // 4]
    counts = generator.poisson(20 * np.exp(effects) * generator.gamma(10, 0.1, 480))
    data = pd.DataFrame({"id": subject, "site": subject // 4, "y": counts})
    results = smf.robust_mixedlm("y ~ 1 + (1 | site / id)", data, norm="least_squares", **NEGATIVE_BINOMIAL).fit()
    assert results.converged and results.n_iter < 30


def test_fits_are_pooled_by_rubins_rules_and_compared_with_their_twins():
    fits = [model("logit", DATA.assign(yes=DATA.yes ^ (DATA.index % 30 == shift))).fit() for shift in range(3)]
    tables = [each.marginal_means("arm").contrasts() for each in fits]
    estimates, errors = (np.array([getattr(table, name).iloc[0] for table in tables]) for name in ("params", "bse"))
    pooled = rg.pool(fits).marginal_means("arm").contrasts()
    assert pooled.params.iloc[0] == pytest.approx(estimates.mean())
    assert pooled.bse.iloc[0] ** 2 == pytest.approx(np.mean(errors**2) + 4 / 3 * estimates.var(ddof=1))

    # No binary row loses weight here, so the two tests that are combined are one.
    contrasts = model("logit").fit().marginal_means("arm").contrasts()
    for cov_type in (None, "satterthwaite"):
        results = model("logit").fit(cov_type)
        combined = results.combined_test(results.marginal_means("arm").contrasts())
        assert combined.pvalue == pytest.approx(contrasts.pvalues.iloc[0], rel=0.05)


@pytest.mark.parametrize("name", ["logit", "ordinal"])
def test_single_outcomes_with_whole_levels_kept_are_called_classical(name):
    results = model(name, downweight="rows").fit()
    assert_allclose(results.params, classical(name).params, atol=1e-4)
    assert "this is the classical fit" in " ".join(str(results.summary()).split())
    assert "a robust" not in results.methods() and "peer reviewed" not in results.methods()


def test_the_paragraph_names_a_dispersion_that_was_fixed():
    given = model("wide", family=families.NegativeBinomial(alpha=0.5)).fit()
    assert "alpha: 0.5, as given" in given.methods()
    assert "as given" not in classical("wide").methods()
