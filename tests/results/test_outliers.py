"""Errors or findings: the account of the outliers, the warning, and the combined test."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, fit, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._inference.testing.combined import _chance_of_smaller

TIED = "The down-weighted rows are tied to the design"


def trial(seed=0):
    """100 subjects at five visits, with a subject SD of 1 and an error SD of 0.5. The odd subjects are treated."""
    generator, rows = np.random.default_rng(seed), np.arange(500)
    y = 10 + generator.normal(size=100)[rows // 5] + 0.5 * generator.normal(size=500)
    return pd.DataFrame({"id": rows // 5, "t": rows % 5, "group": rows // 5 % 2, "y": y})


def responders():
    return trial().eval("y = y - 1.2 * t * (id % 16 == 1)")


def flares():
    return trial().eval("y = y + 5 * ((group == 0) & (t > 0) & (index % 8 == 1))")


def typos():
    frame = trial()
    return frame.assign(y=frame.y + 5 * (frame.index % 21 == 0))


def skewed():
    frame = trial()
    errors = np.random.default_rng(1).exponential(size=500) - 1
    return frame.assign(y=frame.y.groupby(frame.id).transform("mean") + errors * (1 + 0.8 * frame.t * frame.group))


def conditional(frame, **options):
    options = {"cov_struct": "exchangeable", "residuals": "conditional"} | options
    return smf.robust_gee("y ~ t * group", "id", frame, time="t", **options).fit()


def mixed(frame, **options):
    return smf.robust_mixedlm("y ~ t * group", frame, "~ t", groups="id", time="t", **options).fit()


def text(printed):
    return " ".join(printed.summary().as_text().split())


@pytest.mark.parametrize("gross", [0, 200])
def test_flares_in_one_arm_get_a_warning_that_names_the_arm_and_a_coefficient(gross):
    frame = flares()
    frame.loc[[7, 260, 433], "y"] += gross
    with pytest.warns(
        rg.RobustGEEWarning, match=f"{TIED}: high values gather where group is 0.*'(t|t:group|group)' is"
    ):
        results = conditional(frame)
    table = results.outliers().by("group")
    assert table.attrs["pvalue"] < 0.001
    assert table.loc[0, "high"] >= 25


def test_skew_that_widens_in_one_arm_gets_a_warning_whose_advice_works():
    with pytest.warns(rg.RobustGEEWarning, match="where group is 1.*'t:group'.*scale_by.*combined_test"):
        results = conditional(skewed())
    assert results.combined_test("t:group = 0").df_num == 1


def test_errors_that_fall_anywhere_get_no_warning():
    results = conditional(typos())
    outliers = results.outliers()
    assert set(range(0, 500, 21)) <= set(outliers.summary_frame().index)
    assert outliers.by("group").attrs["pvalue"] > 0.2
    assert outliers.effects().pvalue["t:group"] > 0.2


@pytest.mark.filterwarnings(f"ignore:{TIED}")
def test_rejected_responders_show_in_the_summary_and_are_kept_by_rows_only():
    frame = responders()
    classical = smf.ols("y ~ t * group", frame).fit().params["t:group"]
    results = mixed(frame)
    assert abs(results.params["t:group"]) < abs(classical) / 2
    assert f"'t:group' is {classical:.3f} there" in text(results)
    assert "still inform the comparisons within subjects" in text(results)
    assert results.outliers().effects().pvalue["t:group"] < 0.05
    assert results.combined_test("t:group = 0").pvalue < 0.05
    listed = results.outliers().summary_frame()
    assert set(listed.subject[listed.reason == "subject"]) == set(range(1, 100, 16))

    rows_only = mixed(frame, downweight="rows")
    assert rows_only.params["t:group"] == pytest.approx(classical, rel=0.1)
    assert "Down-weights: rows only" in text(rows_only)


@pytest.mark.parametrize("build", [conditional, mixed])
def test_rows_only_still_rejects_typing_errors(build):
    results, clean = build(typos(), downweight="rows"), build(trial(), norm="least_squares")
    assert (abs(results.params - clean.params) < 0.5 * clean.bse).all()


def test_downweight_is_refused_where_no_subject_has_a_weight():
    with pytest.raises(ValueError, match="belongs to residuals='conditional'"):
        conditional(trial(), residuals="marginal", downweight="rows")
    with pytest.raises(ValueError, match="leave refine out"):
        mixed(trial(), refine=False, downweight="rows")
    with pytest.raises(TypeError, match=r"option of robust_gee with .*robust_mixedlm"):
        smf.rank_gee("y ~ t", "id", trial(), downweight="rows")
    with pytest.raises(ValueError, match="Did you mean 'rows'"):
        mixed(trial(), downweight="row")


def test_outliers_at_a_last_visit_get_a_note():
    frame = trial().query("t <= 1 + id % 4")
    is_last_of_leaver = (frame.t == 1 + frame.id % 4) & (frame.t < 4) & (frame.id % 5 == 0)
    with pytest.warns(rg.RobustGEEWarning, match="high values gather at a subject's last visit"):
        conditional(frame.assign(y=frame.y + 40 * is_last_of_leaver))


def test_every_estimator_accounts_for_its_outliers(any_estimator):
    frame = study().sample(frac=1, random_state=0)
    results = fit(any_estimator, frame)
    outliers = results.outliers()
    listed = outliers.summary_frame()
    assert list(listed.columns) == ["subject", "time", "observed", "expected", "z", "weight", "reason"]
    assert list(listed.index) == list(frame.index[results.robust_weights < 0.5])
    assert set(frame.index[frame.outlier]) <= set(listed.index)
    assert_allclose(listed[["subject", "time", "observed"]], frame.loc[listed.index, ["subject", "t", "y"]])

    z = listed.z.reindex(frame.index)
    by_hand = frame.assign(high=z > 0, low=z < 0).groupby("t")
    assert outliers.by("t")[["rows", "high", "low"]].to_dict("list") == {
        "rows": by_hand.size().tolist(),
        "high": by_hand.high.sum().tolist(),
        "low": by_hand.low.sum().tolist(),
    }
    assert outliers.by(frame.group.sort_index()).equals(outliers.by("group"))
    assert outliers.by("x").rows.sum() == len(frame)

    effects, compared = outliers.effects(), rg.compare(results)
    assert_allclose(effects.classical, compared["Classical", "coef"])
    assert_allclose(effects["shift"], (effects.classical - results.params) / results.bse)
    assert "What They Change" in repr(outliers)
    assert 0 < results.combined_test("t = 0, x = 0").pvalue < 1


def test_the_classical_column_is_statsmodels_gee():
    results = fit("robust_gee", study(), cov_struct="exchangeable")
    expected = smf.gee(FORMULA, "subject", study(), cov_struct=sm.cov_struct.Exchangeable()).fit()
    assert_allclose(results.outliers().effects().classical, expected.params, atol=2e-3)


def test_the_test_of_an_effect_is_the_clustered_regression_of_the_bounded_scores():
    results = conditional(typos())
    listed = results.outliers(1).summary_frame()
    scores = ((1 - listed.weight) * np.clip(listed.z / 3, -1, 1)).reindex(range(500), fill_value=0)
    model = smf.ols("score ~ t * group", typos().assign(score=scores))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": typos().id}, use_t=True).pvalues
    # The test takes the larger of this variance and a pooled one.
    found = results.outliers().effects().pvalue
    assert (found > clustered - 0.005).all()
    assert_allclose(found, clustered, atol=0.06)


def test_a_rare_level_with_no_outlier_is_no_evidence():
    frame = typos()
    is_rare = frame.id.isin([1, 2, 3, 5, 6]).rename("rare")
    table = conditional(frame).outliers().by(is_rare)
    assert table.loc[True, "high"] == 0
    assert table.attrs["pvalue"] > 0.2


def test_a_position_is_not_listed_as_a_time():
    frame = typos()
    with_time = smf.robust_mixedlm("y ~ t", frame, groups="id", time="t").fit().outliers().summary_frame()
    without = smf.robust_mixedlm("y ~ t", frame, groups="id").fit().outliers().summary_frame()
    assert list(with_time["time"]) == list(frame.t[with_time.index])
    assert list(without) == list(with_time.drop(columns="time"))


def test_rows_are_named_by_every_level():
    frame = typos().assign(school=lambda data: data.id // 5)
    results = smf.robust_mixedlm("y ~ t", frame, "1", {"child": "0 + C(id)"}, groups="school", time="t").fit()
    worst = results.outliers().summary_frame().sort_values("z").iloc[-1]
    assert f"{worst.subject}, id {worst.id} at t {worst.time}" in text(results)


def test_outliers_outlive_the_data_of_their_results_and_can_be_saved():
    results = conditional(typos())
    outliers, summary = results.outliers(), text(results)
    printed = repr(outliers)
    results.remove_data()
    assert repr(outliers) == repr(pickle.loads(pickle.dumps(outliers))) == printed
    assert "The classical fit differs" in summary
    assert text(results) == summary
    with pytest.raises(AttributeError, match="remove_data"):
        results.outliers()


def test_a_fit_with_no_outliers_and_bad_arguments():
    outliers = conditional(trial(), norm="least_squares").outliers()
    assert outliers.summary_frame().empty
    assert outliers.by("group").attrs["pvalue"] == 1
    assert "0 of 500 rows" in text(outliers)
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        outliers.by("grop")
    with pytest.raises(ValueError, match="threshold must lie"):
        conditional(trial()).outliers(2)


def test_the_plot_runs_from_the_robust_fit_to_the_classical_one():
    results = conditional(typos())
    figure = results.outliers().plot(names=["t", "t:group"])
    path, _, robust = figure.axes[1].lines[-3:]
    assert robust.get_ydata()[0] == results.params["t:group"]
    assert path.get_ydata()[-1] == pytest.approx(smf.ols("y ~ t * group", typos()).fit().params["t:group"])
    plt.close(figure)


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.99])
@pytest.mark.parametrize("pvalue", [0.3, 0.02, 1e-3])
def test_one_combined_contrast_follows_the_bivariate_normal(correlation, pvalue):
    limit = np.full(2, stats.norm.isf(pvalue / 2))
    inside = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(limit, lower_limit=-limit)
    assert _chance_of_smaller(pvalue, 1, correlation**2) == pytest.approx(1 - inside, rel=5e-3)


def test_several_combined_contrasts_follow_simulated_chi_squares():
    first, other = np.random.default_rng(0).normal(size=(2, 400_000, 3))
    largest = np.maximum((first**2).sum(axis=1), ((0.8 * first + 0.6 * other) ** 2).sum(axis=1))
    assert _chance_of_smaller(0.03, 3, 0.64) == pytest.approx((largest > stats.chi2.isf(0.03, 3)).mean(), rel=0.03)


def test_a_classical_fit_combines_with_itself_to_its_own_p_value():
    results = conditional(trial(), norm="least_squares")
    assert results.combined_test("t = 0").pvalue == pytest.approx(results.pvalues["t"])


def test_rows_only_keeps_subjects_that_the_starting_variances_would_reject():
    frame = trial().eval("y = y - 4 * t * (id % 8 == 1) + 300 * (id == 4)")
    frame.loc[7, "y"] += 50
    results = mixed(frame, downweight="rows")
    classical = mixed(frame.drop(7), norm="least_squares")
    assert results.robust_weights[7] == 0
    assert (abs(results.params - classical.params) < 0.1 * classical.bse).all()
