"""The checks of dropout and of sites, and the summary's account of its scale."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from advice.calls import make
from advice.studies import cohort, multicentre, noise
from support import fit, model, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._checks.dropout import nested_dropout_pvalue


def text(results):
    return " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(("jitter", "time"), [(0.3, "t"), (0.3, None), (0, "t")])
def test_dropout_explains_the_gap_and_the_biased_fit_is_told(jitter, time):
    frame = cohort(300, jitter=jitter)
    mixed = smf.robust_mixedlm("y ~ t", frame, groups="subject", re_formula="~ t", time=time).fit()
    assert mixed.params["t"] == pytest.approx(0.2, abs=0.04)
    assert "Such dropout biases the independence fit" in text(mixed)
    assert "cov_struct='independence'" not in text(mixed)
    with pytest.warns(rg.RobustGEEWarning, match="Subjects who left differ.*is biased.*robust_mixedlm"):
        independent = smf.robust_gee("y ~ t", "subject", frame, time=time).fit()
    assert independent.params["t"] < 0.05


def test_dropout_that_is_completely_at_random_is_seldom_remarked_on():
    frames = [cohort(100, selection=0, jitter=0.3, seed=seed) for seed in range(30)]
    said = [make({"data": lambda frame=frame: frame}).text for frame in frames]
    assert sum("who left" in each for each in said) <= 1


@pytest.mark.parametrize("time", ["t", None])
def test_patients_leave_though_their_sites_do_not(time):
    frame = cohort(300).assign(site=lambda d: d.subject % 15)
    mixed = smf.robust_mixedlm("y ~ t + (1 | site) + (t | site:subject)", frame, time=time).fit()
    assert "Such dropout biases the independence fit" in text(mixed)


def test_eyes_that_leave_together_are_not_counted_twice():
    """Two copies of each row carry no more evidence than one, so at most a tenth of the p-values are under 0.1."""
    pvalues = []
    for seed in range(60):
        patients = cohort(100, selection=0, seed=seed)
        frame = pd.concat([patients.assign(eye=eye) for eye in "LR"], ignore_index=True)
        frame["y"] += noise(frame, seed) / 10
        results = fit("robust_gee", frame, "y ~ t", cov_struct="nested", dep_data="eye", norm="least_squares")
        pvalues.append(nested_dropout_pvalue(results._analysis.fit, has_time=True))
    assert np.mean(np.array(pvalues) < 0.1) <= 0.1


def test_crossed_effects_get_no_check_that_needs_independent_subjects():
    frame = multicentre(dropout=0.4, informative=2).assign(rater=lambda d: d.index % 7)
    results = smf.robust_mixedlm("y ~ t + (1 | site:id) + (1 | rater)", frame, time="t").fit()
    assert "no groups are independent" in text(results)
    assert not re.search("clearly alike|independence fit", text(results))


def test_nobody_leaves_a_school():
    frame = cohort(300).sort_values(["subject", "y"])
    results = fit("robust_gee", frame, "y ~ group", time=None, cov_struct=None)
    assert "who left" not in text(results)


def test_irregular_times_are_refused_before_the_dropout_design_is_built():
    frame = cohort(1000, jitter=0.3)
    tracemalloc.start()
    with pytest.raises(ValueError, match="dropout needs planned visits"):
        model("robust_gee", frame, "y ~ t", dropout="y + C(t)")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(frame) ** 2  # The design would take eight times this many bytes.


@pytest.mark.filterwarnings("ignore:The residuals are skewed")
@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
def test_alike_sites_warn_and_others_do_not(estimator):
    with pytest.warns(rg.RobustGEEWarning, match="same 'site' are clearly alike"):
        fit(estimator, multicentre(), "y ~ group", ["site", "id"])
    fit(estimator, multicentre(site_sd=0), "y ~ group", ["site", "id"])


@pytest.mark.parametrize("groups", [["site", "id"], ["id", "site"]])
def test_the_stated_factor_is_that_of_statsmodels_errors(groups):
    frame = multicentre()
    by_site, by_subject = (smf.gee("y ~ group", unit, frame).fit().bse["group"] for unit in ("site", "subject"))
    with pytest.warns(
        rg.RobustGEEWarning, match=f"same 'site'.*'group' by a factor of about {by_site / by_subject:.1f}"
    ):
        smf.robust_gee("y ~ group", groups, frame, norm="least_squares").fit()


def test_sites_that_differ_in_their_slopes_alone():
    frame = multicentre(site_sd=0)
    frame["y"] += np.random.default_rng(0).normal(0, 0.5, 20)[frame.site] * (frame.t - 1.5)
    with pytest.warns(rg.RobustGEEWarning, match="clearly alike.*that of 't'"):
        fit("robust_gee", frame, "y ~ t", ["site", "id"])


def test_sites_in_the_formula_are_silent():
    fit("robust_gee", multicentre(by_site=False), "y ~ group + C(site)", ["site", "id"])


def stated(pattern, results):
    return float(re.search(pattern.replace("#", r"(\d+\.\d+)"), text(results))[1])


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee", "el_gee", "growth_curve", "conditional"])
def test_a_robust_scale_is_not_called_the_residual_standard_deviation(name):
    results = fit(name, study(n_subjects=400))
    assert "The residual standard deviation is" not in text(results)
    assert stated("square root, #, is a robust standard deviation", results) == pytest.approx(1, abs=0.2)
    assert stated("all residuals is #", results) == pytest.approx(np.sqrt(np.mean(results.resid**2)), abs=1e-3)


def test_the_scale_and_the_centre_of_a_rank_fit_on_a_rating_scale():
    frame = study(points=6, params=(3.5, 0, 0.5, 0, 0), dispersion=4, outliers=0)
    results = fit("rank_gee", frame, "y ~ group", cov_struct=None)
    huber = fit("robust_gee", frame, "y ~ group", cov_struct=None)
    expected = np.median(np.abs(huber.resid)) / 0.6745
    assert stated("square root, #, is .* median absolute residual", results) == pytest.approx(expected, abs=2e-3)
    assert "estimate the pseudomedian" in text(results)
    assert "estimate the median" in text(fit("rank_gee", frame, "y ~ group", intercept="median"))


def test_classical_scales_keep_their_names():
    frame = study(outliers=0)
    results = fit("robust_gee", frame, "y ~ t", cov_struct=None, norm="least_squares")
    expected = np.sqrt(smf.ols("y ~ t", frame).fit().scale)
    assert stated("The residual standard deviation is #", results) == pytest.approx(expected, abs=1e-3)
    mixed = fit("robust_mixedlm", frame, "y ~ t", serial=None, norm="least_squares")
    expected = np.sqrt(smf.mixedlm("y ~ t", frame, groups="subject").fit().scale)
    assert stated("The standard deviation of the errors, without the random effects, is #", mixed) == pytest.approx(
        expected, abs=1e-3
    )


def test_weights_in_a_mixed_model_point_to_var_weights():
    frame = study(outliers=0).assign(n=lambda d: 1 + d.t)
    with pytest.warns(rg.RobustGEEWarning, match="scale the random effects.*var_weights=") as caught:
        fit("robust_mixedlm", frame, weights="n")
    assert "act as precisions" not in str(caught[0].message)
