"""Means on the original scale, nested factors, polynomial contrasts and margins, against emmeans."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit  # noqa: F401
from support import HERE, fit, reference, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._reporting.means.contrasts import polynomial_contrasts

pytestmark = [
    pytest.mark.filterwarnings("ignore:(Some cells have no rows|A factor is nested)"),
    pytest.mark.filterwarnings("ignore:The standard error of .* cannot be trusted"),
]

EMMEANS = reference("trial")
TRIAL = pd.read_csv(HERE / "reference" / "trial.csv")
CROSSOVER = pd.read_csv(HERE / "reference" / "crossover.csv")
ALTERNATIVES = {"=": "two-sided", ">": "larger", "<": "smaller"}


def lm(formula, data=TRIAL):
    return smf.robust_gee(formula, "id", data, norm="least_squares").fit("naive")


@cache
def lmer():
    formula = "np.log(y) ~ arm * C(week) + C(dose)"
    return smf.robust_mixedlm(formula, TRIAL, groups="id", norm="least_squares").fit(cov_type="naive")


def assert_equals_emmeans(table, expected):
    """The estimates, errors, p-values and limits."""
    found = table.summary_frame().iloc[:, [0, 1, 3, 4, 5]]
    assert_allclose(found, np.array(expected, dtype=float), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "response", "transform"),
    [
        ("log", "np.log(y)", "auto"),
        ("log", "I(100 * np.log2(y))", "auto"),
        ("log", "log", "log"),
        ("log10", "np.log10(y)", "auto"),
        ("log10", "log10", "log10"),
        ("log1p", "np.log1p(y)", "log1p"),
        ("log1p", "np.log(1 + y)", "auto"),
        ("log1p", "log1p", "log1p"),
        ("sqrt", "I(y ** 0.5)", "auto"),
        ("sqrt", "sqrt", "sqrt"),
        ("logit", "logit(p)", "auto"),
        ("logit", "np.log(p / (1 - p))", "auto"),
        ("logit", "log_odds", "logit"),
    ],
)
def test_means_on_the_original_scale(kind, response, transform):
    data = TRIAL.assign(**{name: getattr(np, name)(TRIAL.y) for name in ("log", "log10", "log1p", "sqrt")})
    data["log_odds"] = np.log(data.p / (1 - data.p))
    results = lm(f"{response} ~ arm * C(week) + x", data)
    means = pickle.loads(pickle.dumps(results.marginal_means("arm", by="week", transform=transform)))
    expected = EMMEANS["transform"][kind]
    assert_equals_emmeans(means, expected["means"])
    assert_equals_emmeans(means.contrasts(), expected["differences"])
    assert_equals_emmeans(means.contrasts(scale="ratio"), expected["ratios"])
    assert b"robustgee._" not in pickle.dumps(means)
    if kind == "logit":
        assert_equals_emmeans(means.contrasts(scale="odds_ratio"), EMMEANS["odds_ratios"])


def test_odds_ratios_of_a_logit_need_no_transform():
    results = lm("logit(p) ~ arm * C(week) + x")
    odds_ratios = results.marginal_means("arm", by="week").contrasts(scale="odds_ratio")
    assert_equals_emmeans(odds_ratios, EMMEANS["odds_ratios"])
    assert results.summary_frame(eform=True)["odds ratio"]["arm[T.b]"] == pytest.approx(odds_ratios.params.iloc[0])


def test_geometric_means_of_tiny_values_over_the_observed_rows():
    data = TRIAL.assign(y=1e-20 * TRIAL.y)
    means = lm("np.log(y) ~ arm", data).marginal_means("arm", over="observed", transform="auto")
    expected = data.groupby("arm").y.agg(stats.gmean)
    assert_allclose(means.params, expected)
    assert means.contrasts(scale="ratio").params["b / a"] == pytest.approx(expected["b"] / expected["a"])
    assert "Geometric mean of y" in str(means)


NESTED = [
    ("slash", "C(arm) / C(site) + C(week)"),
    ("plus", "arm + site + C(week)"),
    ("plus", "C(site, Sum) + C(week) + arm"),
    ("numbered", "arm / C(centre) + C(week)"),
    ("by_week", "(arm / site) * C(week)"),
    ("subjects", "arm * C(week) + site + C(id)"),
]


def term_key(name):
    """The columns of a term, in any spelling. emmeans names a nested factor together with its outer ones."""
    columns = set(name.replace("C(", "").replace(")", "").replace(", Sum", "").split(":"))
    if columns & {"site", "id"}:
        columns -= {"arm", "sequence"}
    return frozenset({"id"} if "id" in columns else columns)


def assert_same_tests(results, expected):
    found = {term_key(name): row.iloc[:2].tolist() for name, row in results.anova().iterrows()}
    assert len(found) == len(expected)
    for name, figures in expected.items():
        assert_allclose(found[term_key(name)], figures, rtol=1e-4, err_msg=name)


@pytest.mark.parametrize(("name", "terms"), NESTED)
def test_nested_factors(name, terms):
    results = lm(f"y ~ {terms}")
    expected = EMMEANS["nested"][name]
    assert_equals_emmeans(results.marginal_means("arm"), expected["arms"])
    assert_equals_emmeans(results.marginal_means("week"), expected["weeks"])
    assert_equals_emmeans(results.marginal_means("arm", by="week").contrasts(adjust="tukey"), expected["pairs"])
    assert_same_tests(results, expected["tests"])


def test_a_nested_factor_is_compared_within_the_outer_one():
    results = pickle.loads(pickle.dumps(lm("y ~ arm / site + C(week)")))
    expected = EMMEANS["sites"]
    sites = results.marginal_means("site", by="arm")
    assert_equals_emmeans(sites, expected["means"])
    assert_equals_emmeans(results.marginal_means("site"), expected["means"])
    pairs = sites.contrasts(adjust="tukey")
    assert_equals_emmeans(pairs, expected["pairs"])
    assert pairs.params.index[:2].tolist() == [("a", "s2 - s1"), ("b", "s4 - s3")]
    assert_equals_emmeans(results.marginal_means("week", at={"site": ["s1", "s3", "s4", "s6"]}), expected["some"])
    assert "site is nested in arm" in str(results.marginal_means("arm"))

    observed = results.marginal_means("site", over="observed").params
    assert observed["s3"] == pytest.approx(results.predict(TRIAL.assign(arm="b", site="s3")).mean())
    with pytest.raises(ValueError, match=r"nested.*over='equal'"):
        results.marginal_means("arm", over="observed")
    with pytest.raises(ValueError, match="not a category"):
        results.marginal_means("arm", at={"site": ["s1", "s33"]})


def test_a_numbered_site_that_an_arm_lacks_has_no_mean():
    """The third centre is in one arm only, so its mean over that arm would not be comparable with the others'."""
    means = lm("y ~ arm / C(centre)").marginal_means("centre")
    assert means.params.isna().tolist() == [False, False, True]


@pytest.mark.parametrize("subjects", ["sequence + C(id)", "C(id) + sequence", "sequence / C(id)"])
def test_a_crossover_with_fixed_subjects(subjects):
    results = lm(f"np.log(auc) ~ {subjects} + C(period) + drug", CROSSOVER)
    expected = EMMEANS["crossover"]
    means = results.marginal_means("drug", transform="auto")
    assert_equals_emmeans(means, expected["means"])
    assert_equals_emmeans(results.marginal_means("sequence"), expected["sequences"])
    assert_equals_emmeans(means.contrasts(scale="ratio", null=0.8, alternative="larger"), expected["above"])
    assert_equals_emmeans(means.contrasts(scale="ratio", null=1.25, alternative="smaller"), expected["below"])
    assert_same_tests(results, expected["tests"])


def test_a_sandwich_does_not_test_what_fixed_subjects_absorb():
    formula = "np.log(auc) ~ sequence + C(id) + C(period) + drug"
    results = smf.robust_gee(formula, "id", CROSSOVER, norm="least_squares").fit()
    with pytest.warns(rg.RobustGEEWarning, match="a sandwich cannot estimate"):
        table = results.anova()
    assert table.pvalue.isna().to_dict() == {"sequence": True, "C(id)": True, "C(period)": False, "drug": False}
    means = results.marginal_means("drug")
    assert "2 of these standard errors" in str(means)
    assert "of these standard errors" not in str(means.contrasts())
    assert "of these standard errors" not in str(lm(formula, CROSSOVER).marginal_means("drug"))


@pytest.mark.parametrize("terms", ["arm + copy", "C(id) + dose", "site + I(2 * x) + x"])
def test_collinearity_that_is_not_nesting_is_refused(terms):
    with pytest.raises(ValueError, match="collinear"):
        lm(f"y ~ {terms}", TRIAL.assign(copy=TRIAL.arm.str.upper()))


def test_polynomial_contrasts():
    weeks = lmer().marginal_means("week", by="arm").contrasts("poly")
    assert_equals_emmeans(weeks, EMMEANS["poly"]["equal"])
    assert weeks.params["a"].index.tolist() == ["linear", "quadratic", "cubic"]
    backwards = lmer().marginal_means("week", by="arm", at={"week": [6, 0, 4, 2]}).contrasts("poly")
    assert_equals_emmeans(backwards, EMMEANS["poly"]["equal"])
    assert_equals_emmeans(lmer().marginal_means("dose").contrasts("poly"), EMMEANS["poly"]["unequal"])
    assert "equally spaced, in the order 'a', 'b', 'c'" in str(lmer().marginal_means("arm").contrasts("poly"))


def test_polynomial_weights_are_those_of_the_tables():
    for n_levels, expected in EMMEANS["poly"]["weights"].items():
        _, weights, _ = polynomial_contrasts(pd.Index(0.1 * np.arange(int(n_levels))))
        assert_allclose(weights, expected)
    _, from_text, _ = polynomial_contrasts(pd.Index(["0", "10", "5"]))
    assert from_text[0].tolist() == [-1, 1, 0]


def test_polynomials_refuse_numbered_labels_in_alphabetical_order():
    results = lm("y ~ day", TRIAL.assign(day="day " + (2 * TRIAL.week).astype(str)))
    with pytest.raises(ValueError, match=r"'day 12' before 'day 4'.*at="):
        results.marginal_means("day").contrasts("poly")
    advised = results.marginal_means("day", at={"day": ["day 0", "day 4", "day 8", "day 12"]}).contrasts("poly")
    assert advised.params["linear"] == pytest.approx(TRIAL.groupby("week").y.mean() @ [-3, -1, 1, 3])


@pytest.mark.parametrize("adjust", [None, "holm"])
@pytest.mark.parametrize("side", ALTERNATIVES)
def test_margins(side, adjust):
    means = lmer().marginal_means("arm", by="week")
    expected = EMMEANS["margins"][f"{side} {adjust or 'none'}"]
    options = {"adjust": adjust, "alternative": ALTERNATIVES[side]}
    assert_equals_emmeans(means.contrasts("control", null=0.15, **options), expected["differences"])
    assert_equals_emmeans(means.contrasts("control", "ratio", null=1.25, **options), expected["ratios"])


def test_margins_under_the_adjustments_for_correlated_contrasts():
    tukey = lmer().marginal_means("arm", by="week").contrasts(adjust="tukey", null=0.15)
    assert_equals_emmeans(tukey, EMMEANS["margins"]["tukey"])
    for side, limit, heading in ((">", 4, "P>z"), ("<", 5, "P<z")):
        dunnett = (
            lmer().marginal_means("dose").contrasts("control", adjust="mvt", null=0.15, alternative=ALTERNATIVES[side])
        )
        frame = dunnett.summary_frame()
        assert_allclose(frame.iloc[:, [3, limit]], EMMEANS["margins"][f"{side} mvt"], atol=1e-4)
        assert frame.columns[3] == heading
        assert np.isinf(frame.iloc[:, 9 - limit]).all()


def test_one_sided_limits_invert_their_test_on_few_subjects():
    means = fit("robust_gee", study(n_subjects=14), "y ~ C(t) + x").marginal_means("t")
    for adjust, alpha in ((None, 0.05), ("mvt", 0.05), ("mvt", 0.9)):
        limit = means.contrasts("control", adjust=adjust, alternative="larger").conf_int(alpha).iloc[1, 0]
        at_limit = means.contrasts("control", adjust=adjust, alternative="larger", null=limit)
        assert at_limit.pvalues.iloc[1] == pytest.approx(alpha, abs=1e-6)


def test_pooled_ratios_against_a_margin_follow_rubins_rules():
    rows = np.arange(len(TRIAL))
    imputed = [TRIAL.assign(y=TRIAL.y * np.exp(np.sin(k * rows) * (rows % 4 == 0))) for k in range(1, 5)]
    fits = [lm("np.log(y) ~ arm + x", data) for data in imputed]
    estimates = np.array([each.params["arm[T.b]"] for each in fits])
    between = (1 + 1 / 4) * estimates.var(ddof=1)
    total = np.mean([each.bse["arm[T.b]"] ** 2 for each in fits]) + between
    law = stats.t(3 * (total / between) ** 2, estimates.mean(), np.sqrt(total))

    means = rg.pool(fits).marginal_means("arm", transform="auto")
    ratios = means.contrasts("control", "ratio", null=0.9, alternative="larger")
    expected = [np.exp(estimates.mean()), law.cdf(np.log(0.9)), np.exp(law.ppf(0.05)), np.inf]
    assert_allclose(ratios.summary_frame().iloc[0, [0, 3, 4, 5]], expected)
    assert ratios.params.iloc[0] == pytest.approx(means.params["b"] / means.params["a"])


@pytest.mark.parametrize(("alternative", "scale"), [("larger", "difference"), ("smaller", "ratio")])
def test_a_forest_plot_shows_the_margin_and_the_open_end(alternative, scale):
    contrasts = lmer().marginal_means("arm").contrasts(scale=scale, null=0.7, alternative=alternative)
    ax = contrasts.plot().axes[0]
    closed = 0 if alternative == "larger" else 1
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 0]
    assert_allclose(bars[:, closed], contrasts.conf_int()[closed])
    assert_allclose(np.array(ax.collections[1 + 1 - closed].get_segments())[:, 1, 0], ax.get_xlim()[1 - closed])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [pytest.approx(0.7)]
    assert "one-sided" in ax.get_xlabel()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda means: means.contrasts(adjust="tukey", alternative="larger"), "two-sided.*mvt"),
        (lambda means: means.contrasts(scale="ratio", null=0), "ratio such as"),
        (lambda means: means.contrasts(null=[0.8, 1.25]), "one finite number"),
        (lambda means: means.contrasts(alternative="greater"), "Unknown alternative"),
        (lambda _: lmer().marginal_means(["arm", "week"]).contrasts("poly"), "one factor"),
        (lambda _: lmer().marginal_means("arm", transform="log10"), "transform='auto'"),
        (lambda _: lmer().marginal_means("arm", transform="auto", scale="link"), "Leave out either"),
        (lambda _: lm("I(1 / y) ~ arm").marginal_means("arm", transform="auto"), "not known"),
        (lambda _: lm("I(100 * x) ~ arm").marginal_means("arm", transform="log"), "either x or"),
    ],
)
def test_a_request_that_has_no_answer_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call(lmer().marginal_means("arm"))
