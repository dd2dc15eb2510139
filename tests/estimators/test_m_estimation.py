import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from support import TERMS, assert_same, fit, model, published, reference, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf

# Jung and Therneau (2002), Table 1: the estimates, then their standard errors.
IID = {
    5: ([5.387, -9.414, 0.988, 15.793], [3.708, 15.445, 0.952, 2.491]),
    30: ([11.894, -7.013, 1.276, 13.107], [3.346, 7.497, 1.058, 1.783]),
    50: ([12.428, 0.676, 1.749, 10.334], [3.638, 7.837, 1.180, 2.029]),
    np.inf: ([13.429, 2.229, 1.751, 9.576], [3.915, 7.693, 1.237, 2.035]),
}
UNSPECIFIED = {
    30: ([12.483, -4.912, 1.559, 12.237], [3.317, 5.982, 0.940, 1.484]),
    50: ([12.856, 1.172, 2.002, 10.149], [3.542, 6.740, 1.072, 1.750]),
    np.inf: ([14.381, 1.575, 1.930, 9.500], [4.077, 7.262, 1.150, 1.790]),
}


def labor(c, **options):
    return smf.robust_gee(
        "pain ~ placebo * t", "subject", published("labor"), time="t", norm=rg.norms.Winsorized(c), **options
    )


@pytest.mark.parametrize("c", IID)
@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
def test_table_1_iid(c):
    results = labor(c).fit(cov_type="robust")
    assert_allclose([results.params, results.bse], IID[c], rtol=0, atol=0.002)


@pytest.mark.parametrize("c", UNSPECIFIED)
@pytest.mark.filterwarnings("ignore:Some visits are missed")
def test_table_1_unspecified(c):
    results = labor(c, cov_struct="unstructured", scale_by="visit").fit(cov_type="robust", dep_updates=1)
    assert_allclose([results.params, results.bse], UNSPECIFIED[c], rtol=0, atol=0.002)


@pytest.mark.parametrize(("structure", "tolerance"), [("independence", 1e-6), ("exchangeable", 2e-3)])
def test_least_squares_equals_geepack(structure, tolerance):
    results = smf.robust_gee("y" + TERMS, "subject", unbalanced(), norm="least_squares", cov_struct=structure).fit(
        "robust"
    )
    expected = reference()[structure]
    assert_allclose([results.params, results.bse], [expected["params"], expected["bse"]], rtol=tolerance)
    if structure == "exchangeable":
        assert results.cov_struct.dep_params == pytest.approx(expected["alpha"], rel=tolerance)


NORMS = sm.robust.norms


@pytest.mark.parametrize(
    "norm",
    [NORMS.HuberT(), NORMS.TukeyBiweight(), NORMS.Hampel(), NORMS.AndrewWave(), NORMS.RamsayE(), NORMS.TrimmedMean(3)],
    ids=lambda norm: type(norm).__name__,
)
def test_independence_equals_rlm(norm):
    results = smf.robust_gee("y" + TERMS, "subject", unbalanced(), norm=norm).fit()
    expected = smf.rlm("y" + TERMS, unbalanced(), M=norm).fit(conv="coefs", tol=1e-12, maxiter=500)
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert results.scale == pytest.approx(expected.scale**2, rel=1e-6)
    assert_allclose(results.robust_weights, 1.0 * expected.weights / norm.weights(np.array([1e-9])), atol=1e-5)


@pytest.mark.parametrize(("weights", "key"), [(None, "objective"), ("weight", "weighted")])
def test_median_reaches_quantregs_objective(weights, key):
    frame = unbalanced()
    results = smf.robust_gee("y" + TERMS, "subject", frame, norm="median", weights=weights).fit()
    assert (results.resid.abs() * (frame[weights] if weights else 1)).sum() == pytest.approx(
        reference()["median"][key], rel=1e-9
    )


@pytest.mark.parametrize(("norm", "variance"), [("median", np.pi / 2), (rg.norms.TrimmedMean(2), 1 / 0.7385)])
def test_a_jump_in_psi_enters_the_bread(norm, variance):
    frame = rg.datasets.simulate(20_000, 1, params=(0, 0, 0, 0, 0), seed=1)
    assert smf.robust_gee("y ~ 1", "subject", frame, norm=norm).fit().bse.iloc[0] ** 2 * 20_000 == pytest.approx(
        variance, rel=0.08
    )


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "stationary", "unstructured", "cholesky"])
def test_equation_and_sandwich_equal_a_subject_by_subject_version(structure):
    frame = study().drop([2, 9, 50]).assign(y=lambda d: np.exp(d["mean"] / 2) + (d.y - d["mean"]) / 3)
    results = model(
        "robust_gee", frame, cov_struct=structure, family=sm.families.Gaussian(sm.families.links.Log())
    ).fit("robust")
    exog, mean = pd.DataFrame(results.model.exog, frame.index), results.fittedvalues
    scale = np.median(np.abs(frame.y - mean)) / 0.6744897501960817
    bread, scores = 0, []
    for _, rows in frame.groupby("subject"):
        z, gradient = (
            (rows.y - mean[rows.index]) / scale,
            exog.loc[rows.index].mul(mean[rows.index], axis=0).to_numpy(),
        )
        weighted = gradient.T @ np.linalg.inv(results.cov_within.loc[rows.t, rows.t])
        scores.append(weighted @ z.clip(-1.345, 1.345))
        bread = bread + weighted @ np.diag(z.abs() <= 1.345) @ gradient / scale
    influence = np.linalg.solve(bread, np.transpose(scores))
    assert_allclose(influence.sum(axis=1), 0, atol=1e-7)
    assert_allclose(results.cov_params(), influence @ influence.T, rtol=1e-6)


@pytest.mark.parametrize("norm", ["huber", "tukey", "median"])
def test_whole_weights_repeat_rows(norm):
    frame = unbalanced()
    weighted = smf.robust_gee("y" + TERMS, "subject", frame, weights="weight", norm=norm)
    repeated = smf.robust_gee("y" + TERMS, "subject", frame.loc[frame.index.repeat(frame.weight)], norm=norm)
    assert_allclose(weighted.fit().params, repeated.fit().params, rtol=1e-6)


@pytest.mark.parametrize("norm", ["huber", rg.norms.Winsorized(4), "least_squares", "wilcoxon"], ids=str)
def test_scale_by_visit_finds_each_spread_and_gains_precision(norm):
    frame = study(n_subjects=1500, outliers=0).eval("y = mean + (y - mean) * (1 + t)")
    results, plain = (fit("robust_gee", frame, norm=norm, scale_by=by, cov_struct=None) for by in ("visit", None))
    assert_allclose(np.sqrt(np.diag(results.cov_within)), [1, 2, 3, 4], rtol=0.12)
    assert results.bse["x"] < 0.85 * plain.bse["x"]


@pytest.mark.parametrize("norm", ["huber", rg.norms.Winsorized(3), "wilcoxon"], ids=str)
def test_scale_by_mean_finds_the_power(norm):
    frame = study(n_subjects=1500, outliers=0, params=(4, 6, 8, 0, 0.5)).eval(
        "y = mean + 0.2 * (y - mean) * mean ** 0.8"
    )
    results, plain = (fit("robust_gee", frame, norm=norm, scale_by=by, cov_struct=None) for by in ("mean", None))
    assert float(" ".join(results.summary().as_text().split()).split("to the power ")[1][:5]) == pytest.approx(
        0.8, abs=0.07
    )
    assert results.bse["x"] < 0.95 * plain.bse["x"]


@pytest.mark.parametrize(
    "norm", [rg.norms.Huber, rg.norms.Winsorized, rg.norms.Tukey, rg.norms.TrimmedMean, rg.norms.Hampel]
)
def test_auto_tuning_clips_harder_on_heavier_tails(norm):
    light, heavy = (
        fit("robust_gee", study(n_subjects=1500, outliers=share, outlier_size=6), norm=norm(c="auto"), cov_struct=None)
        for share in (0, 0.1)
    )
    assert heavy.tuning < light.tuning
    assert f"c={heavy.tuning:.4g}, auto" in heavy.summary().as_text()
    assert heavy.score_test("x = 0").pvalue < 1e-6


def test_mallows_weights_resist_bad_leverage_among_factors():
    frame = study(n_subjects=150, outliers=0).assign(site=lambda d: (d.subject % 4).astype(str))
    bad = frame.index % 12 == 0
    frame.loc[bad, ["x", "y"]] += np.array([10, -10])
    plain, mallows = (
        fit("robust_gee", frame, "y ~ t + site * group + x", leverage=each, cov_struct=None)
        for each in (None, "mallows")
    )
    assert plain.params["x"] < -0.3
    assert abs(mallows.params["x"] - 0.3) < 3 * mallows.bse["x"]
    assert mallows.robust_weights[bad].max() < 0.05


def test_held_structure_and_start_params():
    frame, held = study(), rg.cov_struct.Exchangeable(0.3)
    results = model("robust_gee", frame, cov_struct=held, norm="least_squares").fit(dep_updates=0)
    matrix = np.equal.outer(*[frame.subject.to_numpy()] * 2) * 0.3 + 0.7 * np.eye(len(frame))
    assert_allclose(results.params, sm.GLS(frame.y, results.model.exog, matrix).fit().params)
    assert_same(model("robust_gee", frame).fit(start_params=[50, -3, 2, 1, 9]), fit("robust_gee", frame))


def decay(params, exog):
    return params[0] * np.exp(-params[1] * exog[:, 1])


def curve_data(function, times, noise):
    frame = study(n_subjects=80, n_visits=len(times), outliers=0.05)
    frame["t"] = np.array(times)[frame.t]
    return frame.assign(y=function(frame.t) + noise * (frame.y - frame["mean"]))


def test_nonlinear_least_squares_equals_scipy():
    frame = curve_data(lambda t: 9 * np.exp(-0.3 * t), [0, 1, 2, 4, 8], 0.3)
    mean = rg.NonlinearMean(decay, {"top": 3, "rate": 1})
    results = fit("robust_gee", frame, "y ~ t", mean=mean, norm="least_squares", cov_struct=None)
    params, covariance = optimize.curve_fit(
        lambda t, top, rate: top * np.exp(-rate * t), frame.t, frame.y, [9, 0.3], xtol=1e-14, ftol=1e-14
    )
    assert list(results.params.index) == ["top", "rate"]
    assert_allclose(results.params, params, rtol=1e-6)
    assert_allclose(results.cov_naive, covariance, rtol=1e-4)
    prediction = results.get_prediction({"t": [3.0]})
    gradient = np.exp(-3 * params[1]) * np.array([1, -3 * params[0]])
    assert prediction.predicted_mean[0] == pytest.approx(params[0] * gradient[0])
    assert prediction.se_mean[0] == pytest.approx(np.sqrt(gradient @ results.cov_params() @ gradient), rel=1e-5)


CURVES = {
    rg.MichaelisMenten: (
        {"vmax": 200, "km": 0.06},
        lambda x: 200 * x / (0.06 + x),
        [0.02, 0.06, 0.11, 0.22, 0.56, 1.1],
        8,
    ),
    rg.Bateman: (
        {"a": 10, "ka": 1.5, "ke": 0.1},
        lambda t: 10 * 1.5 / 1.4 * (np.exp(-0.1 * t) - np.exp(-1.5 * t)),
        [0, 0.5, 1, 2, 5, 12, 24],
        0.5,
    ),
}


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee"])
@pytest.mark.parametrize("curve", CURVES)
def test_ready_made_curves_start_themselves(name, curve):
    truth, *design = CURVES[curve]
    results = fit(name, curve_data(*design), "y ~ t", mean=curve(), cov_struct="exchangeable")
    assert (abs(results.params - pd.Series(truth)) < 4 * results.bse).all()
    assert (results.bse < 0.1 * results.params).all()
    last = list(truth)[-1]
    assert results.score_test(f"{last} = {2 * truth[last]}").pvalue < 1e-3


def test_a_location_parameter_far_from_zero():
    frame = curve_data(lambda t: 10 / (1 + np.exp(3 - 2 * t)), [0, 1, 2, 3], 0.5)

    def fitted(origin):
        mean = rg.NonlinearMean(
            lambda p, x: p[0] / (1 + np.exp((p[1] - x[:, 1]) * p[2])), {"top": 9, "middle": origin + 1.3, "rate": 1.5}
        )
        return fit("robust_gee", frame.assign(t=frame.t + origin), "y ~ t", mean=mean)

    assert_allclose(fitted(7.4e5).bse, fitted(0).bse, rtol=1e-3)
