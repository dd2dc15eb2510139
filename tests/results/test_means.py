"""Marginal means, contrasts, type III tests and ratios."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from support import fit, reference, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf

RESPONSES = {"gaussian": "y", "binomial": "binary", "poisson": "count"}
CODINGS = {
    "treatment": "arm * C(phase) + arm * x + odd",
    "sum": "C(arm, Sum) * C(phase, Sum) + C(arm, Sum) * x + C(odd, Sum)",
    "cells": "0 + arm * C(phase, Helmert) + arm * center(x) + odd",
}


def phased():
    return unbalanced().assign(phase=lambda d: d.t.clip(upper=2), odd=lambda d: d.subject % 2)


def classical(family, terms):
    formula = f"{RESPONSES[family]} ~ {terms}"
    return smf.robust_gee(formula, "subject", phased(), family=family, norm="least_squares").fit("robust")


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("family", RESPONSES)
def test_least_squares_equals_emmeans(family, coding):
    results, expected = classical(family, CODINGS[coding]), reference("reporting")[family]
    link, response = (results.marginal_means("arm", by="phase", scale=scale) for scale in ("link", "response"))
    slopes = results.marginal_trends("x", by="arm", scale="link")
    found = {
        "link": link,
        "response": response,
        "arms": results.marginal_means("arm", at={"x": 0.5}, scale="link"),
        "slopes": slopes,
        "slope_pairs": slopes.contrasts(),
        "tukey": link.contrasts(adjust="tukey"),
        "holm": link.contrasts("consecutive", adjust="holm"),
        "differences": response.contrasts(),
        "ratios": response.contrasts(
            scale={"gaussian": "difference", "binomial": "odds_ratio", "poisson": "ratio"}[family]
        ),
    }
    for name, table in found.items():
        assert_allclose(
            table.summary_frame().iloc[:, [0, 1, 3, 4, 5]], expected[name], rtol=1e-5, atol=1e-6, err_msg=name
        )
    first, second = (link.contrasts("control", adjust="mvt").pvalues for _ in range(2))
    assert_allclose(first, np.array(expected["dunnett"])[:, 2], atol=0.003)
    assert first.equals(second)

    tests = results.anova()
    names = tests.index.str.replace(r"(C|center)\((\w+).*?\)", r"\2", regex=True)
    tests = tests.set_axis(names).loc[expected["terms"]]
    assert tests.df_num.tolist() == expected["term_df"]
    assert_allclose(tests.pvalue, expected["term_pvalues"], atol=1e-5)


def test_adjustments_follow_each_contrasts_own_degrees_of_freedom():
    means = fit("robust_gee", study(n_subjects=16, dropout=0.3), "y ~ C(t) + x").marginal_means("t")
    plain, tukey, mvt = (means.contrasts(adjust=adjust).summary_frame() for adjust in (None, "tukey", "mvt"))
    size, df = np.sqrt(2) * plain.t.abs(), plain.df
    assert_allclose(tukey["P>|t|"], stats.studentized_range.sf(size, 4, df), atol=1e-6)
    reach = (tukey.iloc[:, 5] - tukey.coef) / tukey["std err"]
    assert_allclose(stats.studentized_range.sf(np.sqrt(2) * reach, 4, df), 0.05, atol=1e-6)

    weights, generator = np.eye(4)[[1, 2, 3, 2, 3, 3]] - np.eye(4)[[0, 0, 0, 1, 1, 2]], np.random.default_rng(0)
    draws = generator.multivariate_normal(np.zeros(4), means.cov_params(), 400_000) @ weights.T
    largest = np.abs(draws / plain["std err"].to_numpy()).max(axis=1)
    reach = (mvt.iloc[:, 5] - mvt.coef) / mvt["std err"]
    for t, limit, own, found in zip(plain.t, reach, df, mvt["P>|t|"], strict=True):
        studentized = largest / np.sqrt(generator.chisquare(own, len(largest)) / own)
        assert_allclose([found, 0.05], [np.mean(studentized > abs(t)), np.mean(studentized > limit)], atol=0.003)


def test_every_estimator_uses_its_own_covariance_and_degrees_of_freedom(any_estimator):
    results = fit(any_estimator, study())
    means = results.marginal_means("group", by="t")
    expected = results.t_test([f"group + {t} * t:group = 0" for t in range(4)]).summary_frame()
    assert_allclose(means.contrasts().summary_frame(), expected)
    assert means.summary_frame().columns.equals(results.summary_frame().columns)
    assert means.params.index.tolist() == [(t, group) for t in range(4) for group in (0, 1)]
    assert_allclose(
        results.marginal_trends("t", by="group").contrasts().summary_frame(),
        results.summary_frame().loc[["t:group"]],
        rtol=1e-6,
    )
    assert results.anova().pvalue["t"] == pytest.approx(results.wald_test("t + 0.5 * t:group = 0").pvalue)


def curve(params, exog):
    return params[0] + params[1] * exog[:, 1] + params[2] * np.tanh(params[3] * exog[:, 2])


AVERAGED = {
    "interactions": ("binomial", "y ~ group * x + bs(t, df=3)", {}),
    "exposure": ("poisson", "y ~ C(t) * group + x", {"exposure": "n"}),
    "offset": ("binomial", "y ~ t * group", {"offset": "x"}),
    "frequencies": ("poisson", "y ~ t + group + x", {"freq_weights": "n", "cov_struct": None}),
    "curve": ("gaussian", "y ~ group + t", {"mean": rg.NonlinearMean(curve, dict.fromkeys("abcd", 0.5))}),
}


@pytest.mark.parametrize("name", AVERAGED)
def test_averaged_means_are_the_mean_prediction_with_the_delta_methods_error(name):
    family, formula, options = AVERAGED[name]
    frame = study(family=family, params=(0, 0.3, 0.5, 0, 0.3), outliers=0).assign(n=lambda d: 1 + d.subject % 3)
    frame["y"] += (family == "gaussian") * 2 * np.tanh(frame.t)
    results = fit("robust_gee", frame, formula, family=family, norm="least_squares", **options)
    weights, shifted = frame.n if name == "frequencies" else None, pickle.loads(pickle.dumps(results))

    def average(params, **values):
        object.__setattr__(shifted._analysis.estimates, "params", params)
        return np.average(shifted.predict(frame.assign(n=1, **values)), weights=weights)

    def slope(params, group):
        return (average(params, group=group, t=1.5001) - average(params, group=group, t=1.4999)) / 2e-4

    tables = {
        average: results.marginal_means("group", over="observed"),
        slope: results.marginal_trends("t", by="group", at={"t": 1.5}, over="observed") if name != "exposure" else None,
    }
    for function, table in ((function, table) for function, table in tables.items() if table):
        for group in (0, 1):
            gradient = approx_fprime(results.params.to_numpy(), function, 1e-4, kwargs={"group": group}, centered=True)
            expected = (
                function(results.params.to_numpy(), group=group),
                np.sqrt(gradient @ results.cov_params() @ gradient),
            )
            assert_allclose([table.params[group], table.bse[group]], expected, rtol=1e-5)


def test_means_are_rates_and_follow_splines_to_their_ends():
    frame = study(family="poisson", outliers=0).assign(weeks=lambda d: 2.0 + d.t)
    results = fit(
        "robust_gee", frame, "y ~ group * bs(t, df=3)", family="poisson", exposure="weeks", norm="least_squares"
    )
    rates, counts = (results.marginal_means("group", by="t", at=at) for at in (None, {"weeks": 4}))
    totals = frame.groupby(["t", "group"])[["y", "weeks"]].sum()
    independent = fit(
        "robust_gee",
        frame,
        "y ~ group * bs(t, df=3)",
        family="poisson",
        exposure="weeks",
        norm="least_squares",
        cov_struct=None,
    )
    assert_allclose(independent.marginal_means("group", by="t").params, totals.y / totals.weeks)
    assert_allclose(counts.params, 4 * rates.params)
    assert "Rate of y" in str(rates)
    cubic = np.polyfit(range(4), np.log(rates.params.xs(1, level="group")), 3)
    slopes = results.marginal_trends("t", by="t", at={"group": 1}, scale="link")
    assert_allclose(slopes.params, np.polyval(np.polyder(cubic), range(4)), atol=1e-4)
    assert results.anova().df_num.to_dict() == {"group": 1, "bs(t, df=3)": 3, "group:bs(t, df=3)": 3}


@pytest.mark.filterwarnings("ignore:Some cells have no rows")
@pytest.mark.parametrize("over", ["equal", "observed"])
@pytest.mark.parametrize(
    ("empty", "terms"), [("a", "arm * C(phase)"), ("c", "arm * C(phase)"), ("b", "C(arm, Sum) * C(phase, Sum)")]
)
def test_an_empty_cell_gets_no_number(empty, terms, over):
    frame = phased().query("not (arm == @empty and phase == 2)")
    results = smf.robust_gee(f"y ~ {terms}", "subject", frame, norm="least_squares").fit()
    means = results.marginal_means("arm", by="phase", over=over)
    assert_allclose(means.params, frame.groupby(["phase", "arm"]).y.mean().reindex(means.params.index))
    assert str(means).count("not estimable  ") + str(means).count("not estimable\n") == 1
    contrasts = means.contrasts(adjust="tukey").summary_frame()
    assert contrasts.isna().all(axis=1).tolist() == [phase == 2 and empty in label for phase, label in contrasts.index]
    assert results.marginal_means("arm", over=over).params.isna().tolist() == [arm == empty for arm in "abc"]
    assert results.anova().df_num.tolist() == [1, 1, 3]


def test_type_three_tests_of_nested_and_sibling_terms():
    nested, crossed = (classical("gaussian", terms) for terms in ("arm + arm:C(phase)", "arm * C(phase)"))
    assert nested.anova().df_num.tolist() == [2, 6]
    assert nested.anova().pvalue["arm"] == pytest.approx(crossed.anova().pvalue["arm"])
    curved = classical("gaussian", "x + I(x**2) + arm")
    assert_allclose(curved.anova().pvalue[["x", "I(x ** 2)"]], curved.pvalues[["x", "I(x ** 2)"]])


def test_contrasts_by_weights_and_against_a_control():
    results = classical("poisson", "arm + x")
    means, (b, c) = results.marginal_means("arm"), results.params[["arm[T.b]", "arm[T.c]"]]
    assert_allclose(means.contrasts("control", "ratio", control="b").params[["a / b", "c / b"]], np.exp([-b, c - b]))
    for weights in (
        {"treated": [-1, 0.5, 0.5]},
        {"treated": {"a": -1, "b": 0.5, "c": 0.5}},
        {"a": -1, "b": 0.5, "c": 0.5},
    ):
        assert means.contrasts(weights, "ratio").params.iloc[0] == pytest.approx(np.exp((b + c) / 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("C(arm)"), "not a column.*'arm'"),
        (lambda r: r.marginal_means("x"), "at="),
        (lambda r: r.marginal_means("arm", at={"arm": "z"}), "category"),
        (lambda r: r.marginal_means("arm", by="arm"), "twice"),
        (lambda r: r.marginal_trends("arm"), "no slope"),
        (lambda r: r.marginal_trends("x", by="arm").contrasts(scale="ratio"), "differences"),
        (lambda r: r.marginal_means("arm").contrasts("control", adjust="tukey"), "mvt"),
        (lambda r: r.marginal_means("arm").contrasts({"w": [1, -1]}), "each of the levels"),
        (lambda r: r.marginal_means("arm", at={"x": 9}).contrasts(scale="odds_ratio"), "between 0 and 1"),
        (lambda r: r.summary(eform=True), "log, logit"),
        (lambda r: classical("gaussian", "arm + I(x - x.mean())").marginal_means("arm"), "center"),
    ],
)
def test_a_request_that_has_no_answer_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call(classical("gaussian", "arm + x"))


@pytest.mark.parametrize(
    ("response", "options", "name"),
    [
        ("binary", {"family": "binomial"}, "odds ratio"),
        ("binary", {"family": "poisson"}, "risk ratio"),
        ("count", {"family": "negative_binomial"}, "rate ratio"),
        ("amount", {"family": "gamma", "link": "log"}, "mean ratio"),
        ("np.log(amount)", {}, "geometric mean ratio"),
    ],
)
def test_ratios_are_named_for_the_link(response, options, name):
    results = smf.robust_gee(f"{response} ~ arm", "subject", unbalanced(), norm="least_squares", **options).fit()
    frame = results.summary_frame(eform=True)
    assert_allclose(frame.iloc[:, [0, 4, 5]], np.exp(np.column_stack([results.params, results.conf_int()])))
    assert_allclose(frame.iloc[:, [1, 3]].T, [np.exp(results.params) * results.bse, results.pvalues])
    results.remove_data()
    assert frame.columns[0] == name
    assert f"{name}  " in results.summary(eform=True).as_text()


def test_a_nonlinear_estimate_is_the_delta_methods():
    results = fit("robust_gee", study())
    (b, c), gradient = results.params[["group", "x"]], np.zeros(5)
    gradient[[2, 4]] = 1 / c, -b / c**2
    found = results.nonlinear_estimate(lambda params: {"ratio": params["group"] / params["x"]}).summary_frame()
    expected = results.t_test(gradient)
    assert_allclose(
        found.loc["ratio", ["coef", "std err", "df"]], [b / c, expected.sd[0], expected.df_denom], rtol=1e-6
    )


def test_outputs_print_pickle_and_share_a_precision():
    results = fit("robust_gee", study().eval("x = 300 * x"), "y ~ C(t) * group + x")
    means = results.marginal_means("group", by="t")
    outputs = [
        means,
        means.contrasts(adjust="mvt"),
        results.nonlinear_estimate(lambda params: params[1]),
        results.get_prediction(),
        results.get_margeff(),
        results.t_test("x = 0"),
        results.wald_test("x = 0"),
        results.wald_test_terms(),
        results.t_test_pairwise("C(t)"),
        results.get_influence("one_step"),
    ]
    for output in outputs:
        saved = pickle.dumps(output)
        assert repr(pickle.loads(saved)) == repr(output)
        assert b"robustgee._" not in saved
        assert ("object at" not in repr(output), output._repr_html_()[0]) == (True, "<")
        assert isinstance(output.summary_frame(), pd.DataFrame)
    for column in list(zip(*results.summary().tables[1].data[1:], strict=True))[1:]:
        assert len({len(cell.partition(".")[2]) for cell in column}) == 1
    assert float(results.summary().tables[1].data[-1][2]) == pytest.approx(results.bse["x"], rel=0.05)
    assert "pvalue" not in repr(outputs[-1])


def test_plots_show_the_tables():
    means = fit("robust_gee", study(family="poisson"), "y ~ C(t) * group", family="poisson").marginal_means(
        "group", by="t"
    )
    series = means.plot().axes[0].containers
    assert_allclose(series[1].lines[0].get_ydata().astype(float), means.params.xs(1, level="group"))
    assert_allclose(np.array(series[0].lines[2][0].get_segments())[:, :, 1], means.conf_int().xs(0, level="group"))
    ratios = means.contrasts(scale="ratio")
    ax = ratios.plot().axes[0]
    assert_allclose(np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 0], ratios.conf_int())
    assert (ax.get_xscale(), ax.get_yticklabels()[0].get_text()) == ("log", "t = 0: group 1 / group 0")
    plt.close("all")


@pytest.mark.parametrize(("logarithm", "base"), [("np.log", np.e), ("np.log10", 10)])
def test_ratios_of_a_logged_response_are_geometric(logarithm, base):
    frame = study().assign(y=lambda d: np.exp(d.y))
    results = smf.robust_gee(f"{logarithm}(y) ~ C(group)", "subject", frame, norm="least_squares").fit()
    ratios, geometric = (
        results.marginal_means("group").contrasts(scale="ratio"),
        frame.groupby("group").y.agg(stats.gmean),
    )
    assert_allclose(ratios.params, geometric[1] / geometric[0])
    assert_allclose(ratios.conf_int().iloc[0], base ** results.conf_int().iloc[1])
    assert "Geometric mean ratio of y" in str(ratios)


def test_averaged_risks_stay_in_range_and_name_their_level():
    frame = study(family="binomial", params=(3.3, 0, 0, 0, 0), outliers=0, n_subjects=40)
    frame["y"] = np.where(frame.y == 1, "poor", "good")
    results = smf.robust_gee("y ~ x", "subject", frame, family="binomial", norm="least_squares").fit()
    risks = results.marginal_means("x", at={"x": [-2, 2]}, over="observed")
    assert (risks.params + 2 * risks.bse).max() > 1 > risks.conf_int()[1].max()
    assert_allclose(risks.conf_int(), results.get_prediction({"x": [-2, 2]}).conf_int(), rtol=1e-6)
    assert "Risk of y = poor" in str(risks)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
def test_averages_under_dropout_stand_for_everyone():
    frame = study(n_subjects=300, dropout=0.3, informative=1.0).sample(frac=1, random_state=0)
    results = smf.robust_gee("y ~ t * group + x", "subject", frame, time="t", dropout="y * group").fit()
    expected = [np.average(results.predict(frame.assign(group=g)), weights=results.dropout_weights) for g in (0, 1)]
    assert_allclose(results.marginal_means("group", over="observed").params, expected)


@pytest.mark.parametrize("factors", ["group", "t", None])
def test_means_of_one_factor_or_none_are_plotted(factors):
    means = fit("robust_gee", study()).marginal_means(factors)
    assert_allclose(means.plot().axes[0].lines[0].get_ydata().astype(float), means.params)
    plt.close("all")


def test_slopes_of_a_column_that_spans_decades():
    frame = study().assign(z=lambda d: 10 ** np.random.default_rng(0).uniform(1.5, 7, len(d)))
    results = smf.robust_gee("y ~ np.log(z)", "subject", frame).fit()
    for options, factor in [({"at": {"z": 50}}, 1 / 50), ({"over": "observed"}, (1 / frame.z).mean())]:
        found = results.marginal_trends("z", **options)
        assert_allclose(
            [found.params.iloc[0], found.bse.iloc[0]], results.summary_frame().iloc[1, :2] * factor, rtol=1e-4
        )


def test_an_infinite_slope_is_not_estimable():
    results = smf.robust_gee("y ~ np.sqrt(t)", "subject", study()).fit()
    slopes = results.marginal_trends("t", by="t", at={"t": [0, 1]}).params
    assert np.isnan(slopes[0])
    assert slopes[1] == pytest.approx(results.params.iloc[1] / 2)


def test_a_term_that_cannot_be_tested_leaves_the_others():
    frame = study(n_subjects=100, dropout=0).assign(site=lambda d: d.subject % 50)
    results = smf.robust_gee("y ~ t + C(site)", "subject", frame, norm="least_squares").fit()
    with pytest.warns(rg.RobustGEEWarning, match="49 contrasts of 'C.site.'"):
        table = results.anova()
    assert np.isnan(table.pvalue["C(site)"])
    assert table.pvalue["t"] == pytest.approx(results.pvalues["t"])


def test_lines_join_visits_and_not_numbered_sites():
    results = fit("robust_gee", study().assign(site=lambda d: d.subject % 3), "y ~ C(t) + C(site)")
    styles = [results.marginal_means(name).plot().axes[0].lines[0].get_linestyle() for name in ("t", "site")]
    assert styles == ["-", "None"]
    plt.close("all")
