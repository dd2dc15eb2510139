import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats
from support import assert_same, fit, model, published, reference, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._estimators.rank.dispersion import HighBreakdownPairs
from robustgee._numerics import polyhedral


def least_pair_sum(y, exog, weights=None):
    """The minimum of the weighted sum of absolute differences of residuals, from its dual linear program."""
    first, second = np.triu_indices(len(y), 1)
    limits = np.ones(len(first)) if weights is None else weights[first, second]
    program = optimize.linprog(
        y[second] - y[first],
        A_eq=(exog[first] - exog[second]).T,
        b_eq=np.zeros(exog.shape[1]),
        bounds=np.column_stack([-limits, limits]),
    )
    return -program.fun


def pair_sum(residuals, weights=1.0):
    return (weights * np.abs(np.subtract.outer(residuals, residuals))).sum() / 2


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), n_rows=st.integers(14, 60), tied=st.booleans(), weighted=st.booleans())
def test_dispersion_reaches_the_linear_program(seed, n_rows, tied, weighted):
    generator = np.random.default_rng(seed)
    exog = np.column_stack([np.arange(n_rows) % 2, np.arange(n_rows) % 3, generator.normal(size=n_rows)])
    y = exog.sum(axis=1) + 2 * generator.standard_t(3, n_rows)
    exog, y = (np.round(exog), np.round(y)) if tied else (exog, y)
    weights = generator.uniform(0.2, 2, n_rows) if weighted else np.ones(n_rows)
    results = rg.RankGEE(y, sm.add_constant(exog), np.arange(n_rows), weights=weights, ties="exact").fit()
    pairs = np.outer(weights, weights)
    assert pair_sum(results.resid, pairs) == pytest.approx(least_pair_sum(y, exog, pairs), rel=1e-9)
    if not weighted:
        assert results.dispersion == pytest.approx(pair_sum(results.resid) * np.sqrt(3) / (n_rows + 1))


@pytest.mark.parametrize("function", [special.ndtri, lambda u: np.clip(u, 0.2, 0.9)])
def test_other_scores_reach_their_linear_program(function):
    frame = study(n_subjects=10, dropout=0, n_visits=3)
    results = smf.rank_gee("y ~ t + x", "subject", frame, norm=rg.norms.RankScores(function)).fit()
    scores = function(np.arange(1, 31) / 31)
    scores -= scores.mean()
    # The dispersion is the best assignment of scores to rows; this is that problem's dual.
    ones, eye = np.ones((30, 1)), sparse.eye(30)
    constraints = -sparse.hstack(
        [np.kron(frame[["t", "x"]], scores[:, None]), sparse.kron(eye, ones), sparse.kron(ones, eye)]
    )
    program = optimize.linprog(
        np.append([0, 0], np.ones(60)), constraints, -np.kron(frame.y, scores), bounds=(None, None)
    )
    assert np.sort(results.resid) @ scores == pytest.approx(program.fun, rel=1e-8)


def test_hbr_reaches_its_linear_program():
    generator = np.random.default_rng(1)
    exog, y, sizes = (generator.normal(size=(60, 3)), generator.standard_t(2, 60), generator.exponential(0.8, 60))
    weights = np.minimum(1, 1 / np.outer(sizes, sizes))
    root = polyhedral.minimize(HighBreakdownPairs(sizes).objective(), exog, y, 1.0)
    assert pair_sum(y - exog @ root.value, weights) == pytest.approx(least_pair_sum(y, exog, weights), rel=1e-9)


@pytest.mark.parametrize("name", ["dental", "cholesterol"])
def test_model_based_inference_equals_rfit(name):
    expected, frame = (reference("rfit")[name], rg.datasets.load_dental() if name == "dental" else published(name))
    results = smf.rank_gee(expected["formula"], "subject", frame, intercept="median").fit("naive")
    assert_allclose(results.params, expected["params"], rtol=1e-5)
    assert_allclose(
        [*results.bse, results.tau, results.tau_sign],
        [*expected["bse"], expected["tau"], expected["tau_sign"]],
        rtol=1e-3,
    )
    test = results.drop_in_dispersion_test(expected["drop_test"]["hypothesis"])
    assert test.statistic == pytest.approx(expected["drop_test"]["F"], rel=0.03)
    assert [test.df_num, test.df_denom] == expected["drop_test"]["df"]


def test_heavy_ties_widen_tau_beyond_rfit():
    expected = reference("rfit")["labor"]
    results = smf.rank_gee(expected["formula"], "subject", published("labor"), intercept="median").fit("naive")
    assert pair_sum(results.resid.to_numpy()) / (358 * 357 / 2) <= expected["mean_abs_pairwise_difference"]
    assert results.tau_sign == pytest.approx(expected["tau_sign"], rel=0.03)
    assert expected["tau"] < results.tau < 1.5 * expected["tau"]


def test_two_samples_give_hodges_and_lehmann():
    frame = study(n_subjects=42, n_visits=1)
    results = smf.rank_gee("y ~ group", "subject", frame).fit()
    shift = np.median(np.subtract.outer(frame.y[frame.group == 1].to_numpy(), frame.y[frame.group == 0].to_numpy()))
    rest, (first, second) = (frame.y - shift * frame.group).to_numpy(), np.triu_indices(42)
    assert_allclose(results.params, [np.median((rest[first] + rest[second]) / 2), shift])


def test_no_intercept_projects_back():
    frame = study()
    full, bare = (smf.rank_gee(formula, "subject", frame).fit() for formula in ("y ~ t + x", "y ~ 0 + t + x"))
    assert_allclose(bare.params, np.linalg.lstsq(frame[["t", "x"]], full.fittedvalues, rcond=None)[0])


def test_ar1_equals_a_fit_to_whitened_rows():
    frame = study(dropout=0)
    results = model("rank_gee", frame, cov_struct=rg.cov_struct.Autoregressive(0.6)).fit(dep_updates=0)
    whiten = np.kron(
        np.eye(60), np.linalg.inv(np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(4), range(4)))))
    )
    assert_allclose(
        results.params, rg.RankGEE(whiten @ frame.y, whiten @ results.model.exog, frame.subject).fit().params, atol=1e-6
    )


def test_cholesterol_as_in_the_thesis():
    frame = published("cholesterol22")
    stressed = frame.assign(cholesterol=frame.cholesterol * np.where(frame.index == 0, 10, 1))
    thesis = rg.cov_struct.Autoregressive(method="subject_median")

    def fitted(rows, structure):
        return smf.rank_gee("cholesterol ~ sex + age", "subject", rows, time="year", cov_struct=structure).fit()

    found = [fitted(rows, thesis).cov_struct.dep_params for rows in (frame, frame[frame.subject != 19], stressed)]
    assert_allclose(found, [0.2336, 0.2941, 0.1320], atol=5e-5)
    assert fitted(frame, thesis).get_robustcov_results("naive").get_influence().wdbeta.idxmax() == 19
    for structure in ("independence", "ar1"):
        clean = fitted(frame, structure)
        assert (abs(fitted(stressed, structure).params - clean.params) < 0.5 * clean.bse).all()


def test_naive_score_test_is_the_thesis_gradient_test():
    frame = study()
    results, null = (smf.rank_gee(formula, "subject", frame).fit("naive") for formula in ("y ~ x + group", "y ~ x"))
    scores = np.sqrt(12) * (stats.rankdata(null.resid.round(9)) / (len(frame) + 1) - 0.5)
    assert results.score_test("group = 0").statistic == pytest.approx(
        sm.OLS(scores, results.model.exog).fit().ess, rel=0.01
    )


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1"])
def test_hbr_resists_bad_leverage_where_wilcoxon_fails(structure):
    frame = study(n_subjects=80, outliers=0)
    frame.loc[frame.index % 10 == 3, ["x", "y"]] += np.array([10, -10])
    plain, gr, hbr = (fit("rank_gee", frame, leverage=each, cov_struct=structure) for each in (None, "gr", "hbr"))
    assert abs(plain.params["x"] - 0.3) > 3 * plain.bse["x"]
    assert abs(gr.params["x"] - 0.3) < abs(plain.params["x"] - 0.3) / 2
    assert (abs(hbr.params - [1, 0.1, 0.5, 0, 0.3]) < 3 * hbr.bse).all()


def test_hbr_enforces_its_row_limit():
    with pytest.raises(ValueError, match="at most 20,000 rows"):
        fit("rank_gee", study(n_subjects=6000), leverage="hbr")


def test_the_sandwich_allows_for_unequal_spread():
    generator = np.random.default_rng(2)
    frame = pd.DataFrame({"subject": range(8000), "group": np.arange(8000) < 1000})
    frame["y"] = generator.normal(size=8000) * np.where(frame.group, 4, 1)
    # The variance of a Hodges-Lehmann shift, from the two placement variances and the density of differences at 0.
    placements = [np.arcsin(own / 17) / (2 * np.pi) for own in (16, 1)]
    expected = np.sqrt(placements[0] / 1000 + placements[1] / 7000) / stats.norm.pdf(0, scale=np.sqrt(17))
    assert smf.rank_gee("y ~ group", "subject", frame).fit().bse.iloc[1] == pytest.approx(expected, rel=0.08)


def test_links_and_variance_functions():
    frame = study(n_subjects=300, family="gamma", dispersion=0.05)
    results = fit("rank_gee", frame, family=sm.families.Gamma(sm.families.links.Log()), cov_struct="exchangeable")
    assert (abs(results.params - [1, 0.1, 0.5, 0, 0.3]) < 3 * results.bse).all()


def test_robust_gee_hands_rank_norms_over():
    results = fit("robust_gee", study(), norm="wilcoxon")
    assert isinstance(results.model, rg.RankGEE)
    assert_same(results, fit("rank_gee", study(), norm=lambda u: 3 * u + 1))
