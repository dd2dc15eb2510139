import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import FORMULA, fit, model, published, study

import robustgee as rg
import robustgee.formula.api as smf


@pytest.mark.parametrize(
    ("c", "piecewise", "overall"), [(5, 2.322, None), (30, 2.160, 3.801), (50, 2.360, 2.846), (np.inf, 2.641, 2.595)]
)
@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
@pytest.mark.filterwarnings("ignore:Some visits are missed")
def test_labor_statistics(c, piecewise, overall):
    arguments = {
        "formula": "pain ~ placebo * t",
        "groups": "subject",
        "data": published("labor"),
        "time": "t",
        "norm": rg.norms.Winsorized(c),
    }
    plain = smf.robust_gee(**arguments).fit("robust")
    test = plain.gof_test([(1, 4), (3, 6)])
    assert (test.statistic, test.df_num) == (pytest.approx(piecewise, abs=1e-3), 4)
    if overall:
        full = smf.robust_gee(**arguments, cov_struct="unstructured", scale_by="visit").fit("robust", dep_updates=1)
        # The paper does not say how it treats missed visits, nor where it evaluates the two influences. The reading
        # that reproduces its estimates and its least-squares statistic leaves these two 0.002 and 0.024 lower.
        tolerance = {30: 3e-3, 50: 0.025}.get(c, 1e-3)
        assert_allclose([plain.gof_test().statistic, full.gof_test().statistic], overall, rtol=0, atol=tolerance)


def test_a_bend_is_found_and_a_line_is_not(estimator):
    def median_pvalues(bend):
        frames = (study(n_subjects=200, n_visits=6, cov_struct="ar1", outliers=0, seed=seed) for seed in range(5))
        fits = [fit(estimator, frame.assign(y=frame.y + bend * (frame.t - 1) ** 2)) for frame in frames]
        assert fits[0].gof_test([(0, 2), (2, 4), (3, 5)]).df_num == 10
        return np.median(
            [
                [each.gof_test().pvalue, each.gof_test([(0, 3), (2, 5)]).pvalue, each.link_test().pvalue]
                for each in fits
            ],
            axis=0,
        )

    assert median_pvalues(0).min() > 0.05
    overall, *directed = median_pvalues(0.15)
    assert max(directed) < 0.005
    assert overall < 0.005 or estimator == "growth_curve"  # Its two weightings differ too little to have power.


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee"])
def test_balanced_exchangeable_fits_have_nothing_to_test(name):
    test = fit(name, study(dropout=0), "y ~ t * group", cov_struct="exchangeable").gof_test()
    assert test.df_num == 0
    assert "nothing to test" in str(test)


@pytest.mark.parametrize(
    ("formula", "structure", "rank"),
    [(FORMULA, "exchangeable", 1), ("y ~ t * group", "ar1", 4), ("y ~ C(t) + group", "ar1", 1)],
)
def test_degrees_of_freedom_follow_the_rank(formula, structure, rank):
    assert fit("robust_gee", study(dropout=0), formula, cov_struct=structure).gof_test().df_num == rank


def test_bad_pieces():
    results = fit("robust_gee", study())
    with pytest.raises(ValueError, match=r"Piece 1 .* Widen it"):
        results.gof_test([(0, 0), (1, 3)])
    with pytest.raises(ValueError, match="two or more"):
        results.gof_test([(0, 3)])


@pytest.mark.parametrize("alternative", [None, "log", sm.families.links.Log()])
def test_link_test_is_the_test_of_the_constructed_variable(alternative):
    frame = study(params=(2, 0.1, 0.5, 0, 0.3)).eval("y = exp(mean) + y - mean + 5")
    results = fit("robust_gee", frame)
    constructed = results.fittedvalues**2 if alternative is None else np.log(results.fittedvalues)
    expected = fit("robust_gee", frame.assign(z=constructed), FORMULA + " + z").pvalues["z"]
    assert results.link_test(alternative).pvalue == pytest.approx(expected, rel=1e-4)
    assert results.link_test().pvalue < 1e-3


def test_a_saturated_model_has_no_link_to_test():
    assert fit("robust_gee", study(), "y ~ group").link_test().df_num == 0
    assert fit("robust_gee", study()).link_test("identity").df_num == 0


@pytest.mark.parametrize("truth", ["independence", "exchangeable", "ar1"])
def test_qic_picks_the_structure(truth):
    picks = 0
    for seed in range(20):
        frame = rg.datasets.simulate(100, 5, cov_struct=truth, correlation=0.6, outliers=0.1, seed=seed)
        picks += truth == min(
            ("independence", "exchangeable", "ar1"), key=lambda name: fit("robust_gee", frame, cov_struct=name).qic()[0]
        )
    assert picks >= 15


def test_qic_picks_terms(estimator):
    frame = study(n_subjects=200).assign(noise=lambda d: np.cos(7 * d.index))
    small, right, large = (
        fit(estimator, frame, "y ~ t + group" + extra).qic() for extra in ("", " + x", " + x + noise")
    )
    assert min(np.subtract(small, right)) > 20
    assert max(abs(np.subtract(large, right))) < 8


def test_qic_equals_the_classical_one_without_large_residuals():
    frame = study(outliers=0)
    results = model("robust_gee", frame, norm="least_squares", cov_struct=None).fit()
    cic = np.trace(results.model.exog.T @ results.model.exog @ results.cov_params()) / 4
    deviance = (results.resid**2).sum() / 4
    assert_allclose(results.qic(scale=4), [deviance + 2 * cic, deviance + 10])


def test_the_link_test_sees_a_constraint_as_it_sees_an_offset():
    frame = study().eval("y = y + 10 + 2 * x")
    constrained = smf.robust_gee("y ~ t + group + x", "subject", frame).fit_constrained("x = 2.3")
    with_offset = smf.robust_gee("y ~ t + group", "subject", frame, offset=2.3 * frame.x).fit()
    assert constrained.link_test("log").statistic == pytest.approx(with_offset.link_test("log").statistic, rel=1e-4)


def test_pieces_of_another_kind_than_the_times_are_a_clear_error():
    frame = study().assign(day=lambda data: pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D"))
    with pytest.raises(ValueError, match="must be times like"):
        smf.robust_gee("y ~ t", "subject", frame, time="day").fit().gof_test([(0, 2), (1, 3)])
