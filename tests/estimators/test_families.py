import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import TERMS, assert_same, fit, reference, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._families import continuous, counts, successes

FAMILIES, LOG = sm.families, sm.families.links.Log()
GLMROB = {
    "poisson": ("count", "poisson", 1e-4),
    "binary": ("binary", "binomial", 1e-4),
    "binomial": ("successes + I(trials - successes)", "binomial", 1e-4),
    "gamma": ("amount", FAMILIES.Gamma(LOG), 2e-3),
}


@pytest.mark.parametrize("key", GLMROB)
def test_huber_equals_glmrob(key):
    response, family, tolerance = GLMROB[key]
    results = smf.robust_gee(response + TERMS, "subject", unbalanced(), family=family).fit()
    assert_allclose(results.params, reference()["glmrob"][key], rtol=tolerance)


def test_proportions_take_their_trials_from_weights():
    frame = unbalanced().eval("share = successes / trials")
    results = smf.robust_gee("share" + TERMS, "subject", frame, family="binomial", weights="trials").fit()
    assert_allclose(results.params, reference()["glmrob"]["binomial"], rtol=1e-4)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", FAMILIES.Gaussian()),
        ("amount", FAMILIES.Gaussian(LOG)),
        ("count", FAMILIES.Poisson()),
        ("count", FAMILIES.NegativeBinomial(alpha=0.7)),
        ("binary", FAMILIES.Binomial()),
        ("binary", FAMILIES.Binomial(FAMILIES.links.Probit())),
        ("amount", FAMILIES.Gamma(LOG)),
        ("amount", FAMILIES.InverseGaussian(LOG)),
    ],
)
@pytest.mark.parametrize("weights", [None, "weight"])
def test_least_squares_equals_statsmodels(response, family, weights):
    frame = unbalanced()
    results = smf.robust_gee(
        response + TERMS, "subject", frame, family=family, norm="least_squares", weights=weights
    ).fit("robust")
    given = {"weights": frame[weights].to_numpy()} if weights else {}
    expected = smf.gee(response + TERMS, "subject", frame, family=family, **given).fit(
        ctol=1e-10, maxiter=500, cov_type="robust" if weights else "bias_reduced"
    )
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert results.scale == pytest.approx(expected.scale)
    for name in ("cov_robust", "cov_naive", *["cov_robust_bc"] * (not weights)):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-5)


LAWS = {
    "poisson": (counts.Poisson(FAMILIES.Poisson()), 1, None, stats.poisson),
    "negative binomial": (
        counts.NegativeBinomial(FAMILIES.NegativeBinomial(alpha=1)),
        0.8,
        None,
        lambda m: stats.nbinom(1.25, 1 / (1 + 0.8 * m)),
    ),
    "gamma": (continuous.Gamma(FAMILIES.Gamma()), 0.7, None, lambda m: stats.gamma(1 / 0.7, scale=0.7 * m)),
    "inverse gaussian": (
        continuous.InverseGaussian(FAMILIES.InverseGaussian()),
        0.05,
        None,
        lambda m: stats.invgauss(0.05 * m, scale=20),
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("norm", "tolerance"), [(rg.norms.Huber(), 1e-5), (rg.norms.Hampel(), 1e-5), (rg.norms.Tukey(), 1e-3)], ids=str
)
@pytest.mark.parametrize("copies", [1, 2000])
def test_expected_scores_equal_direct_sums(name, norm, tolerance, copies):
    law, dispersion, trials, distribution = LAWS[name]
    means, expected = np.array([0.07, 0.9, 3.3, 41.0]), []
    for frozen in map(distribution, means):
        if law.discrete:
            values = np.arange(2000)
            weights = frozen.pmf(values)
        else:
            values = np.geomspace(frozen.ppf(1e-10), frozen.isf(1e-10), 20_000)
            weights = frozen.pdf(values) * values
        expected.append(np.average(norm.psi((values - frozen.mean()) / frozen.std()), weights=weights))
    found = law.expect(norm.psi, norm.psi_knots(), np.tile(means, copies), dispersion, trials)
    assert_allclose(found[:4], expected, atol=tolerance)


@pytest.mark.parametrize("trials", [1, 5, 300])
@pytest.mark.parametrize("norm", [rg.norms.Huber(), rg.norms.Tukey()], ids=str)
def test_expected_binomial_scores_equal_direct_sums(trials, norm):
    frozen, counts = stats.binom(trials, 0.12), np.arange(trials + 1)
    found = successes.Binomial(FAMILIES.Binomial()).expect(
        norm.psi, norm.psi_knots(), np.array([0.12]), 1, np.array([float(trials)])
    )
    assert found[0] == pytest.approx(frozen.pmf(counts) @ norm.psi((counts - frozen.mean()) / frozen.std()), abs=1e-4)


@pytest.mark.parametrize(
    "norm", ["huber", "tukey", "hampel", sm.robust.norms.AndrewWave()], ids=["huber", "tukey", "hampel", "andrew"]
)
@pytest.mark.parametrize(
    ("family", "given", "intercept", "dispersion"),
    [
        ("poisson", "poisson", -1.5, None),
        ("binomial", "binomial", -2.5, None),
        ("negative_binomial", "negative_binomial", 0.5, 0.8),
        ("gamma", FAMILIES.Gamma(LOG), 1.0, 0.8),
        ("inverse_gaussian", FAMILIES.InverseGaussian(LOG), 0.0, 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rarer outcome")
def test_the_correction_removes_the_bias(norm, family, given, intercept, dispersion):
    frame = rg.datasets.simulate(
        3000, 4, family=family, params=(intercept, 0, 0, 0, 0.3), dispersion=dispersion, seed=5
    )
    results = fit("robust_gee", frame, "y ~ x", family=given, norm=norm, cov_struct="exchangeable")
    assert (abs(results.params - [intercept, 0.3]) < 3.5 * results.bse).all()
    if dispersion:
        assert getattr(results.family, "alpha", results.scale) == pytest.approx(dispersion, rel=0.1)


def test_the_sandwich_allows_for_the_estimated_dispersion():
    frame = rg.datasets.simulate(150, 2, family="gamma", dispersion=1.5, cov_struct="independence", seed=6)
    results = fit("robust_gee", frame, "y ~ 1", family=FAMILIES.Gamma(LOG), cov_struct=None, norm=rg.norms.Huber(0.8))
    exact, linear = (results.get_influence(method).dfbeta.iloc[:, 0] for method in ("exact", "one_step"))
    assert np.corrcoef(exact, linear)[0, 1] > 0.999
    assert linear.std() == pytest.approx(exact.std(), rel=0.03)


def test_epilepsy_is_overdispersed():
    frame, formula = rg.datasets.load_epilepsy(), "seizures ~ progabide + np.log(baseline) + np.log(age)"
    with pytest.warns(rg.RobustGEEWarning, match=r"overdispersed.*negative_binomial"):
        smf.robust_gee(formula, "subject", frame, family="poisson").fit()
    results = smf.robust_gee(formula, "subject", frame, family="negative_binomial", cov_struct="exchangeable").fit()
    assert results.converged
    assert 0.1 < results.family.alpha < 0.6
    assert 49 in results.subject_weights.nsmallest(3).index


def test_outliers_alone_raise_no_overdispersion_warning():
    assert fit("robust_gee", study(n_subjects=300, family="poisson", outliers=0.1), family="poisson").converged


def test_underdispersed_counts_give_the_poisson_fit():
    frame = study(family="binomial", outliers=0)
    assert_same(fit("robust_gee", frame, family="negative_binomial"), fit("robust_gee", frame, family="poisson"), 1e-4)


@pytest.mark.filterwarnings("ignore:.*rarer outcome")
def test_rare_counts_under_a_redescending_norm_keep_their_mean():
    frame = rg.datasets.simulate(5000, 4, family="poisson", params=(-3.1, 0, 0, 0, 0), cov_struct="independence")
    results = fit("robust_gee", frame, "y ~ 1", family="poisson", norm="tukey", cov_struct=None)
    norm, counts = rg.norms.Tukey(), np.arange(20)

    def equation(log_mean):
        scores = norm.psi((counts - np.exp(log_mean)) / np.exp(log_mean / 2))
        return scores[frame.y.astype(int)].mean() - stats.poisson.pmf(counts, np.exp(log_mean)) @ scores

    assert results.params.iloc[0] == pytest.approx(optimize.brentq(equation, -3.5, -2.7), abs=1e-3)
