"""Risks, costs, fractions and overdispersed successes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import FORMULA, assert_same, fit, model, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._families import beta, tweedie

FAMILIES, LINKS = sm.families, sm.families.links
NORMS = [rg.norms.Huber(), rg.norms.Tukey()]


def risks():
    """Exactly 5% and 25%."""
    subject = np.arange(800) // 2
    return pd.DataFrame({"subject": subject, "arm": subject // 200}).assign(
        y=lambda d: 1 * (d.index % 20 < 1 + 4 * d.arm)
    )


@pytest.mark.filterwarnings("ignore:.*rarer outcome")
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (smf.robust_gee, {"family": "poisson"}),
        (smf.robust_gee, {"family": "poisson", "cov_struct": "exchangeable", "norm": "tukey"}),
        (smf.robust_gee, {"family": "poisson", "link": "identity"}),
        (smf.robust_gee, {"family": "binomial", "link": "identity"}),
        (smf.robust_gee, {"family": "binomial", "link": LINKS.Log()}),
        (smf.robust_gee, {"family": FAMILIES.NegativeBinomial(alpha=1)}),
        (smf.robust_gee, {"family": "tweedie"}),
        (smf.robust_gee, {"family": "fractional"}),
        (smf.trimmed_gee, {"family": "poisson"}),
    ],
)
def test_a_saturated_model_returns_the_observed_risks(function, options):
    results = function("y ~ arm", "subject", risks(), **options).fit("robust")
    found = results.get_prediction({"arm": [0, 1]})
    assert_allclose(found.predicted, [0.05, 0.25], rtol=1e-7)
    expected = smf.gee("y ~ 0 + C(arm)", "subject", risks()).fit().bse
    assert_allclose(found.se, expected, rtol=1e-4)


def test_a_gaussian_fit_to_events_is_right_and_says_what_to_use():
    with pytest.warns(rg.RobustGEEWarning, match="family='binomial': with link='identity'"):
        assert_allclose(smf.robust_gee("y ~ arm", "subject", risks()).fit().params, [0.05, 0.2], rtol=1e-7)
    with pytest.warns(rg.RobustGEEWarning) as caught:
        smf.robust_gee("y ~ arm", "subject", risks().eval("y = y + 1")).fit()
    assert any("I(y == 2)" in str(each.message) for each in caught)


def test_risk_ratios_solve_the_bernoulli_equation_even_past_a_risk_of_one():
    generator = np.random.default_rng(3)
    frame = pd.DataFrame({"subject": np.arange(600) // 2, "x": generator.normal(size=600)})
    frame["y"] = 1 * (generator.random(600) < special.expit(1.5 * frame.x))
    results, exog = smf.robust_gee("y ~ x", "subject", frame, family="poisson").fit(), sm.add_constant(frame.x)

    def equation(params):
        mean = np.exp(exog @ params)
        event, none = (np.clip((y - mean) / np.sqrt(mean), -1.345, 1.345) for y in (1, 0))
        return ((np.where(frame.y, event, none) - mean * event - (1 - mean) * none) * np.sqrt(mean)) @ exog

    assert results.fittedvalues.max() > 1
    assert_allclose(results.params, optimize.fsolve(equation, [-1, 0.5], xtol=1e-12), rtol=1e-6)


def test_a_link_by_name():
    frame = study(family="gamma", outliers=0)
    assert_same(
        fit("robust_gee", frame, family="gamma", link="log"),
        fit("robust_gee", frame, family=FAMILIES.Gamma(LINKS.Log())),
    )
    with pytest.raises(ValueError, match="has its link already"):
        model("robust_gee", frame, family=FAMILIES.Gamma(), link="log")
    with pytest.raises(ValueError, match="below 1"):
        model("robust_gee", frame, family="gamma", link="logit")
    with pytest.raises(ValueError, match="Did you mean 'log'"):
        model("rank_gee", frame, link="logg")


@pytest.mark.parametrize("norm", NORMS, ids=str)
@pytest.mark.parametrize(
    ("power", "rate"), [(1.05, 2), (1.3, 0.1), (1.5, 1), (1.5, 25), (1.5, 110), (1.9, 4), (1.9, 110)]
)
def test_expected_tweedie_scores_equal_a_mixture_of_gammas(power, rate, norm):
    shape, counts, shares = (
        (2 - power) / (power - 1),
        np.arange(max(rate - 50, 1), rate + 60).round(),
        (np.arange(2000) + 0.5) / 2000,
    )
    dispersion = 1 / (rate * (2 - power))
    z = (special.gammaincinv(counts[:, None] * shape, shares) / (rate * shape) - 1) / np.sqrt(dispersion)
    law = tweedie.Tweedie(FAMILIES.Tweedie(var_power=power), power)
    for function in (norm.psi, lambda x: norm.psi(x) ** 2):
        expected = np.exp(-rate) * function(np.array(-(dispersion**-0.5)))
        expected += stats.poisson.pmf(counts, rate) @ function(z).mean(axis=1)
        found = law.expect(function, norm.c * np.linspace(-1, 1, 161), np.ones(1), dispersion, None)
        assert found[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("norm", NORMS, ids=str)
@pytest.mark.parametrize("dispersion", [0.01, 0.3, 0.8])
def test_expected_beta_scores_equal_direct_sums(dispersion, norm):
    means, precision = np.array([0.02, 0.3, 0.5, 0.9]), 1 / dispersion - 1
    values = stats.beta.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, means * precision, (1 - means) * precision)
    expected = norm.psi((values - means) / np.sqrt(dispersion * means * (1 - means))).mean(axis=0)
    found = beta.Fractional(FAMILIES.Binomial()).expect(norm.psi, norm.psi_knots(), means, dispersion, None)
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("norm", NORMS, ids=str)
@pytest.mark.parametrize("correlation", [1e-6, 0.003, 0.4])
@pytest.mark.parametrize("trials", [[1, 2, 9, 60, 700, 5000], range(100, 3000, 53)], ids=["few", "many"])
def test_expected_beta_binomial_scores_equal_direct_sums(trials, correlation, norm):
    trials, precision, expected = np.array(trials, float), 1 / correlation - 1, []
    means = np.resize([0.4, 0.93, 0.02], len(trials))
    for size, mean in zip(trials, means, strict=True):
        frozen, counts = stats.betabinom(int(size), mean * precision, (1 - mean) * precision), np.arange(size + 1)
        expected.append(frozen.pmf(counts) @ norm.psi((counts - frozen.mean()) / frozen.std()))
    found = beta.BetaBinomial(FAMILIES.Binomial()).expect(norm.psi, norm.psi_knots(), means, correlation, trials)
    # Between its rows the table passes over the lattice of the counts, which ripples by about this much.
    assert_allclose(found, expected, atol=1e-3 if len(trials) < 10 else 5e-3)


NEW = {
    "tweedie": ({"dispersion": 3, "power": 1.35}, "y", 3),
    "fractional": ({"dispersion": 0.3}, "y", 0.3),
    "beta_binomial": ({"dispersion": 0.2}, "successes + failures", 1 + 9 * 0.2),
}


@pytest.mark.parametrize("norm", ["huber", "tukey", "least_squares"])
@pytest.mark.parametrize("family", NEW)
def test_the_truth_is_recovered(family, norm):
    (drawn, response, scale), truth = NEW[family], np.array([-1.0, 0.1, 0.5, 0, 0.3])
    frame = rg.datasets.simulate(3000, 4, family=family, params=truth, seed=2, **drawn)
    results = fit("robust_gee", frame, FORMULA.replace("y", response, 1), family=family, norm=norm)
    assert (abs(results.params - truth) < 3.5 * results.bse).all()
    assert results.scale == pytest.approx(scale, rel=0.08)
    assert getattr(results.family, "var_power", 1.35) == pytest.approx(1.35, abs=0.03)


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1", "toeplitz", "unstructured", "cholesky"])
@pytest.mark.parametrize("family", NEW)
def test_every_structure_fits_and_is_saved_whole(family, structure):
    frame = study(family=family, outliers=0, **NEW[family][0])
    results = fit("robust_gee", frame, FORMULA.replace("y", NEW[family][1], 1), family=family, cov_struct=structure)
    loaded = pickle.loads(pickle.dumps(results))
    assert (abs(results.params - [1, 0.1, 0.5, 0, 0.3]) < 3.5 * results.bse).all()
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_allclose([loaded.qic(), loaded.model.fit().qic()], [results.qic()] * 2)


@pytest.mark.parametrize(
    ("drawn", "ours", "theirs"),
    [
        ("tweedie", FAMILIES.Tweedie(var_power=1.4), FAMILIES.Tweedie(var_power=1.4)),
        ("gamma", FAMILIES.Tweedie(var_power=2.5), FAMILIES.Tweedie(var_power=2.5)),
        ("tweedie", "tweedie", None),
        ("fractional", "fractional", FAMILIES.Binomial()),
    ],
)
def test_least_squares_equals_statsmodels(drawn, ours, theirs):
    frame = study(family=drawn, outliers=0)
    results = model("robust_gee", frame, family=ours, norm="least_squares", cov_struct=None).fit("robust")
    expected = smf.gee(FORMULA, "subject", frame, family=theirs or results.family).fit(ctol=1e-10)
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-6)


def test_the_sandwich_allows_for_the_estimated_power():
    frame = rg.datasets.simulate(150, 2, family="tweedie", dispersion=4, cov_struct="independence", seed=6)
    results = fit("robust_gee", frame, "y ~ 1", family="tweedie", cov_struct=None, norm=rg.norms.Huber(0.8))
    exact, linear = (results.get_influence(method).dfbeta.iloc[:, 0] for method in ("exact", "one_step"))
    assert np.corrcoef(exact, linear)[0, 1] > 0.995
    assert linear.std() == pytest.approx(exact.std(), rel=0.05)


def test_wild_costs_are_as_if_missing_and_units_do_not_matter():
    frame = study(n_subjects=200, family="tweedie", dispersion=2, outliers=0)
    wild, options = frame.index % 20 == 0, {"family": "tweedie", "norm": "tukey", "cov_struct": None}
    results = fit("robust_gee", frame.assign(y=1e3 * frame.y.mask(wild, 50 * frame["mean"])), **options)
    expected = fit("robust_gee", frame[~wild], **options)
    assert_allclose(results.params - [np.log(1e3), 0, 0, 0, 0], expected.params, atol=0.02 * expected.bse.min())


@pytest.mark.parametrize(
    ("drawn", "options", "message"),
    [
        ("tweedie", {"family": "poisson"}, "'tweedie'.*'fractional'.*'least_squares'"),
        ("tweedie", {"family": "gamma"}, "zeros, use robust_gee with family='tweedie'"),
        ("tweedie", {"family": FAMILIES.Tweedie(var_power=2)}, "between 1 and 2"),
        ("tweedie", {"family": "fractional"}, "between 0 and 1"),
        ("gaussian", {"family": "tweedie"}, "negative"),
        ("fractional", {"family": "binomial"}, "family='fractional'"),
        ("binomial", {"family": "beta_binomial"}, "several trials"),
        ("tweedie", {"family": "tweedie", "norm": "wilcoxon"}, "Use robust_gee"),
    ],
)
def test_a_response_that_does_not_suit_names_what_does(drawn, options, message):
    with pytest.raises(ValueError, match=message):
        model("robust_gee", study(family=drawn, dispersion=3 if drawn == "tweedie" else None), **options)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_an_arm_with_no_costs_is_separation():
    frame = study(family="tweedie", outliers=0).eval("y = y * group")
    with pytest.warns(sm.tools.sm_exceptions.PerfectSeparationWarning):
        assert not fit("robust_gee", frame, "y ~ group", family="tweedie", cov_struct=None).converged
