"""The tables, figures and words of a report."""

import io
import pickle
import re
from html.parser import HTMLParser

import docx
import matplotlib.pyplot as plt
import numpy as np
import pytest
from generated_trials import trial
from numpy.testing import assert_allclose
from support import HERE, model, published, reference, study

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._inference.covariance.cov_types import TYPES
from robustgee._reporting.publication.methods import SOURCES

# The formula, subject, time, arm, reference, visit and a subgroup's column.
PUBLIC = {
    "antidepressant": (
        "CHANGE ~ (THERAPY + BASVAL) * C(VISIT)",
        "PATIENT",
        "VISIT",
        "THERAPY",
        "PLACEBO",
        "VISIT",
        "GENDER",
    ),
    "fev": ("FEV1 ~ (ARMCD + FEV1_BL) * AVISIT", "USUBJID", "VISITN", "ARMCD", "PBO", "AVISIT", "SEX"),
}
AWKWARD = ["Placebo", "<b>5% & $x_1$</b>", r"\input{a} #2 ^~"]
CLASSICAL = {"norm": "least_squares"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def mmrm(data, formula="y ~ (arm + base) * visit", **options):
    return smf.robust_mmrm(formula, data, groups="id", time="week", **options).fit("kenward_roger")


def with_columns(data):
    return data.assign(
        sex=np.where(data.id // 6 % 2, "F", "M"),
        grade=data.id // 12 % 3,
        event=(data.y > 0).where(data.y.notna()) * 1.0,
    )


def words(table):
    return " ".join(str(table).split())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_whole_trial_by_least_squares_equals_emmeans(name):
    formula, subject, time, arm, control, visit, column = PUBLIC[name]
    data = published(name)
    expected = reference("report")[name]
    fit = smf.robust_mmrm(formula, data, groups=subject, time=time, **CLASSICAL).fit("kenward_roger")
    at = {visit: data[visit].max()}

    table = fit.report(arm, by=visit, reference=control).summary_frame()
    table = table.sort_index(key=lambda level: level != control if level.name == arm else level)
    assert_allclose(table[["mean", "mean std err"]].T, [expected["means"][key] for key in ("emmean", "SE")], atol=1e-4)
    keys = ("estimate", "SE", "t.ratio", "p.value", "lower.CL", "upper.CL")
    assert_allclose(table.dropna().iloc[:, 3:9].T, [expected["contrasts"][key] for key in keys], atol=1e-4)
    counts = data.dropna(subset=formula.split()[0]).groupby([visit, arm]).size()
    assert table.n.to_dict() == counts.to_dict()

    between = fit.marginal_means(arm, visit).contrasts("control", control=control, interaction=True)
    assert_allclose(np.sort(between.params), np.sort(expected["interaction"]["estimate"]), atol=1e-4)
    assert_allclose(np.sort(between.pvalues), np.sort(expected["interaction"]["p.value"]), atol=1e-4)
    by_visit = fit.anova(by=visit).xs(arm, level="term")
    assert_allclose(by_visit.pvalue, expected["contrasts"]["p.value"], atol=1e-4)
    assert fit.anova(at=at).pvalue[arm] == pytest.approx(expected["contrasts"]["p.value"][-1], abs=1e-4)

    divided = fit.subgroups(arm, [column], reference=control, at=at).summary_frame().loc[column]
    assert_allclose(divided.iloc[:, :4].T, [expected["subgroups"][key] for key in keys[:4]], atol=1e-4)
    assert_allclose(divided["interaction p"], expected["subgroup_interaction"]["p.value"][0], atol=1e-4)
    fit.sensitivity(arm=arm, reference=control, at=at).plot()


def test_every_estimator_has_a_report_with_the_classical_fit_beside_it(any_estimator):
    data = study(n_subjects=80)
    results = model(any_estimator, data, "y ~ C(group) * t").fit()
    report = pickle.loads(pickle.dumps(results.report("group", by="t", classical=True)))
    table = report.summary_frame().dropna()
    contrasts = results.marginal_means("group", "t").contrasts()
    assert_allclose(table.coef, contrasts.params)
    assert_allclose(table["classical coef"], rg.compare(contrasts)["Classical", "coef"])
    assert not np.allclose(table.coef, table["classical coef"])
    under_axis = [text.get_text() for text in report.plot().axes[0].texts]
    assert list(filter(str.isdigit, under_axis)) == list(map(str, data.groupby(["group", "t"]).size()))


@pytest.mark.parametrize(
    ("response", "options", "heading", "scale", "means"),
    [
        ("event", {"family": "binomial"}, "Odds ratio", "odds_ratio", {}),
        ("event", {"family": "binomial", "link": "log"}, "Risk ratio", "ratio", {}),
        ("np.floor(np.exp(y / 4))", {"family": "poisson"}, "Rate ratio", "ratio", {}),
        ("np.log(y + 20)", {}, "Difference", "difference", {"transform": "auto"}),
        ("np.log(level)", {}, "Geometric mean ratio", "ratio", {"transform": "auto"}),
    ],
)
def test_the_scale_suits_the_family(response, options, heading, scale, means):
    data = with_columns(trial(1, 60)).assign(level=lambda d: np.exp(d.y)).dropna()
    results = smf.robust_gee(f"{response} ~ arm", "id", data, **options, **CLASSICAL).fit()
    report = results.report("arm", **means)
    assert heading in report.as_text()
    assert (
        report.summary_frame().coef["B"] == results.marginal_means("arm", **means).contrasts(scale=scale).params.iloc[0]
    )


def test_an_ordinal_fit_reports_scores_and_its_own_odds_ratio():
    data = trial(2, 40).dropna().assign(y=lambda d: d.y.round().clip(-2, 2))
    results = smf.robust_gee("y ~ arm", "id", data, family="ordinal").fit()
    table = results.report("arm").summary_frame()
    assert table.coef["B"] == pytest.approx(np.exp(results.params.iloc[0]))
    assert_allclose(table["mean"], data.groupby("arm").y.mean(), atol=0.03)


def test_numbers_are_set_as_a_journal_sets_them():
    data = trial(3, 80, effect=3)
    report = mmrm(data).report("arm", by="visit", labels={"y": "Score", "visit": "Visit"})
    lines = report.as_text().splitlines()
    assert lines[0] == "Score, by Visit and arm"
    assert [line for line in lines if line.startswith("Week")] == data.visit.unique().tolist()
    last = report.summary_frame().iloc[-1]
    expected = (
        f"B {last.n:.0f} {last['mean']:.2f} ({last['mean std err']:.2f}) {last.coef:.2f} ({last['[0.025']:.2f} to"
    )
    assert f"{expected} {last['0.975]']:.2f}) <0.001" in words(report)


def test_labels_stay_text_in_every_format():
    data = trial(4, 20, 3, 3).assign(arm=lambda d: d.arm.map(dict(zip("ABC", AWKWARD, strict=True))))
    report = mmrm(data).report("arm", by="visit", reference="Placebo")
    report.plot().savefig(io.BytesIO())

    texts = []
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.feed(report.as_html())
    file = io.BytesIO()
    report.as_docx(file)
    rows = [[cell.text for cell in row.cells] for row in docx.Document(file).tables[0].rows]
    for label in AWKWARD:
        assert (
            "".join(texts).count(label) == [row[0] for row in rows].count(label) == report.as_text().count(label) == 3
        )
    for row in rows[1:]:
        assert " ".join(row).replace("\u2212", "-").strip() in words(report)
    assert r"5\% \& \$x\_1\$" in report.as_latex()
    assert r"\input" not in report.as_latex()


@pytest.mark.filterwarnings("ignore:.*can be read in two ways")
@pytest.mark.parametrize("terms", ["", " + sex", " + C(grade) * arm + grade:base"])
def test_subgroups_equal_the_model_written_by_hand(terms):
    data = with_columns(trial(5, 40, 3, 3))
    at = {"visit": data.visit.iloc[-1]}
    table = mmrm(data, f"y ~ arm * visit + base{terms}").subgroups("arm", ["sex", "grade"], at=at).summary_frame()
    for name, term in (("sex", "sex"), ("grade", "C(grade)")):
        by_hand = mmrm(data, f"y ~ arm * visit * {term} + base{terms}")
        expected = by_hand.marginal_means("arm", name, at).contrasts("control").summary_frame()
        found = table.sort_index().loc[name]
        assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], atol=1e-4)
        pvalues = by_hand.anova(at=at).pvalue
        (interaction,) = (label for label in pvalues.index if set(label.split(":")) == {"arm", term})
        assert_allclose(found["interaction p"], pvalues[interaction], atol=1e-4)


def test_small_levels_and_missing_labels_stop_nothing():
    data = with_columns(trial(6, 40, 3))
    data["region"] = np.select([data.id < 1, data.id < 3, data.id < 9], ["one", "two", None], data.sex)
    data["rare"] = np.where(data.id < 1, "yes", "no")
    table = mmrm(data).subgroups("arm", ["region", "rare"])
    assert table.params.isna().tolist() == [False, False, False, True, True, False, True]
    assert words(table).count("Not estimable") == 3
    assert "leave out" in words(table)
    table.plot()


def test_a_level_with_no_events_is_shown_as_not_estimable():
    data = with_columns(trial(7, 60, 3)).dropna()
    data.loc[(data.grade == 2) & (data.arm == "B"), "event"] = 0
    results = smf.robust_gee("event ~ arm", "id", data, family="binomial", **CLASSICAL).fit()
    table = results.subgroups("arm", "grade")
    risks = data.groupby(["grade", "arm"]).event.mean().unstack()
    odds = risks / (1 - risks)
    assert_allclose(table.params["grade"], [*(odds.B / odds.A)[:2], np.nan])


def test_subgroups_of_pooled_fits_are_pooled():
    data = with_columns(trial(8, 30, 3))
    completed = mmrm(data).assuming("mar", "arm", "A").impute(2)
    found = rg.pool(mmrm(each, **CLASSICAL) for each in completed).subgroups("arm", "sex")
    by_hand = rg.pool(mmrm(each, "y ~ base * visit + arm * visit * sex", **CLASSICAL) for each in completed)
    assert_allclose(found.bse["sex"], by_hand.marginal_means("arm", "sex").contrasts().bse, rtol=1e-4)


def test_a_table_of_contrasts_is_tested_as_its_hypothesis_is():
    results = smf.robust_gee("y ~ arm + base", "id", trial(9, 30, 3, 3), cov_struct="exchangeable").fit()
    expected = results.combined_test("arm[T.B] = 0, arm[T.C] = 0")
    assert results.combined_test(results.marginal_means("arm").contrasts()).pvalue == pytest.approx(expected.pvalue)
    compared = rg.compare(results.marginal_means("arm").contrasts("control"))
    assert_allclose(compared, rg.compare(results).iloc[1:3], rtol=1e-6)


GEE = {"function": "robust_gee", "time": "t"}
MIXED = {"function": "robust_mixedlm", "time": "t"}
MMRM = {"function": "robust_mmrm", "time": "t"}
CONDITIONAL = GEE | {"residuals": "conditional", "cov_struct": "exchangeable"}
RANK, TRIMMED, EL, GROWTH = (GEE | {"function": name} for name in ("rank_gee", "trimmed_gee", "el_gee", "growth_curve"))
# A model, a change to it, and what the paragraph must say after that change and not before.
CLAIMS = [
    (GEE, RANK, "rank-based"),
    (GEE, TRIMMED, "trimmed"),
    (GEE, EL, "empirical likelihood"),
    (GEE, GROWTH, "growth curve"),
    (GEE, GROWTH, "fitted by simulation"),
    (GEE, MIXED, "linear mixed model"),
    (GEE, MMRM, "MMRM"),
    (GEE, CONDITIONAL, "not been peer reviewed"),
    (GEE, CLASSICAL, "Nothing was down-weighted"),
    (GEE, {"norm": rg.norms.Tukey(3.5)}, "Tukey(c=3.5)"),
    (GEE, {"cov_struct": "ar1"}, "autoregressive"),
    (GEE, {"cov_struct": "exchangeable"}, "exchangeable"),
    (GEE, {"cov_struct": rg.cov_struct.Exchangeable(dep_params=0.3), "fit": {"dep_updates": 0}}, "held fixed"),
    (GEE, {"scale_by": "visit"}, "Each visit had a spread"),
    (GEE, {"scale_by": "group"}, "Each level of group had a spread"),
    (GEE, {"leverage": "mallows"}, "Mallows"),
    (GEE, {"weights": "size"}, "sampling weights were size"),
    (GEE, {"offset": "size"}, "offset was size"),
    (GEE, {"formula": "count ~ t", "family": "poisson", "exposure": "size"}, "exposure was size"),
    (GEE, {"formula": "count ~ t", "family": "poisson"}, "Poisson, with the log link"),
    (GEE, {"formula": "count ~ t", "family": "poisson"}, "Cantoni"),
    (GEE, {"formula": "I(y > 2) ~ t", "family": "binomial", "link": "probit"}, "binomial, with the probit link"),
    (GEE, {"formula": "count ~ t", "family": "ordinal"}, "cumulative model"),
    (GEE, {"formula": "y ~ t + gappy"}, "missing value were left out (n = 5)"),
    (GEE, {"dropout": "y"}, "inverse probability"),
    (GEE, {"dropout": "y"}, "assumed to be at random"),
    (GEE, {"dropout": "y", "dropout_cap": 5}, "capped at 5"),
    (GEE, {"constraints": "group = 1"}, "constrained to group = 1"),
    (GEE, {"fit": {"cov_type": "robust"}}, "normal distribution"),
    (GEE, {"fit": {"cov_type": "bootstrap", "n_boot": 50}}, "bootstrap over subjects, with 50 replicates"),
    (GEE, {"fit": {"maxiter": 1}}, "did not converge"),
    (RANK, {"intercept": "median"}, "on the median"),
    (RANK, {"leverage": "hbr"}, "high-breakdown"),
    (TRIMMED, {"keep": 0.8}, "kept 80%"),
    (TRIMMED | {"refine": False}, {"refine": True}, "refined"),
    (EL | {"refine": False}, {"refine": True}, "iterated"),
    (CONDITIONAL, {"downweight": "rows"}, "No subject was down-weighted as a whole"),
    (MIXED | CLASSICAL, {"norm": None}, "not been peer reviewed"),
    (MIXED, {"re_formula": "t"}, "correlated intercept and t for subject"),
    (MIXED, {"serial": "ar1"}, "autoregressive"),
    (MIXED, {"var_weights": "size"}, "variance weights were size"),
    (MIXED, {"fit": {"reml": False}}, "by maximum likelihood"),
    (MMRM | CLASSICAL, {"norm": None}, "not been peer reviewed"),
    (MMRM, {"cov_struct": "toeplitz"}, "Toeplitz"),
    (MMRM, {"cov_by": "group"}, "separate for each level of group"),
    (MMRM, {"downweight": "both"}, "far out as a whole"),
    (MMRM, {"fit": {"cov_type": "kenward_roger"}}, "Kenward-Roger degrees of freedom"),
]


def fitted(call):
    data = study(n_subjects=40)
    data = data.assign(size=1.0 + data.subject % 2, count=(data.y // 2).clip(0, 4))
    data["gappy"] = data.x.mask(np.arange(len(data)) < 5)
    options = {name: value for name, value in call.items() if value is not None}
    function = getattr(smf, options.pop("function"))
    fit_options = options.pop("fit", {})
    constraints = options.pop("constraints", None)
    built = function(options.pop("formula", "y ~ t + group + x"), data=data, groups="subject", **options)
    return built.fit_constrained(constraints) if constraints else built.fit(**fit_options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("call", "change", "claim"), CLAIMS, ids=[claim for *_, claim in CLAIMS])
def test_the_paragraph_follows_each_option(call, change, claim):
    results = fitted(call | change)
    text = results.methods()
    assert claim in text
    assert claim not in fitted(call).methods()
    assert f"used {int(results.nobs)} observations" in text
    assert f"version {rg.__version__}" in text
    paragraph, references = text.split("\n\nReferences\n")
    assert len(re.findall(r", \d{4}[;)]", paragraph)) >= len(references.splitlines()) > 0
    assert all(citation in references for citation in re.findall(r"\w+, \d{4}(?=[;)])", paragraph))


def test_the_paragraph_counts_the_rows_set_aside_and_knows_every_covariance():
    results = fitted(MMRM)
    weights = results.robust_weights
    assert f"observations, {(weights < 0.9).sum()} (" in results.methods()
    assert f"under 0.1, was {(weights < 0.1).sum()}." in results.methods()
    names = set(TYPES) - {"jackknife", "bootstrap"}
    assert len({fitted(MMRM | {"fit": {"cov_type": name}}).methods() for name in names}) == len(names)


def test_each_source_of_the_paragraph_is_in_the_manual():
    entries = " ".join((HERE.parent / "docs" / "references.md").read_text().replace("*", "").split("\n")).split("  ")
    for source, place in SOURCES.items():
        author, year = re.fullmatch(r"(\w+).*, (\d{4})", source).groups()
        assert any(
            author in entry and f"({year})" in entry and place in entry.replace("\u2013", "-") for entry in entries
        ), source


def test_footnotes_tell_of_a_numeric_arm_of_modifiers_and_of_a_classical_fit_that_differs():
    data = rg.datasets.simulate(90, 3, seed=1).assign(dose=lambda d: d.subject % 3, half=lambda d: d.subject > 45)
    options = {"groups": "subject", "time": "t"}
    with pytest.warns(rg.RobustGEEWarning, match="fitted as a number"):
        assert "one fitted curve" in words(smf.robust_mmrm("y ~ dose * C(t)", data, **options).fit().report("dose"))
    coded = smf.robust_mmrm("y ~ C(dose) * C(t)", data, **options).fit()
    assert "curve" not in words(coded.report("dose")) and "classical fit" not in words(coded.report("dose"))
    assert "depend on" not in words(coded.subgroups("dose", "half"))
    modified = smf.robust_mmrm("y ~ group * (C(t) + x)", data, **options).fit()
    assert "lets the effect depend on x." in words(modified.subgroups("group", "half"))

    data.loc[data.index[(data.group == 1) & (data.t == 2)][:3], "y"] += 20
    relapses = smf.robust_mmrm("y ~ group * C(t)", data, **options).fit()
    for text in (words(relapses.report("group", by="t")), words(relapses.sensitivity("group", 0)), relapses.methods()):
        assert "The classical fit differs by over one standard error: 'group:C(t)[T.2]'" in text


def test_n_counts_those_with_a_response_at_the_visits_whatever_the_covariates_are_held_at():
    data = rg.datasets.simulate_trial()
    seen = data.dropna(subset="CHG")
    results = smf.robust_mmrm("CHG ~ ARM * (AVISITN + SEX) + BASE", data, groups="USUBJID", time="AVISITN").fit()

    def counts(at, by=None):
        return results.report("ARM", by=by, at=at).summary_frame().n.tolist()

    def expected(query):
        return seen.query(query).groupby("ARM").USUBJID.nunique().tolist()

    assert counts({"AVISITN": 8, "BASE": data.BASE[0]}) == expected("AVISITN == 8")
    assert counts({"AVISITN": [6, 8]}) == expected("AVISITN >= 6")
    assert counts({"AVISITN": [7, 8]}, "AVISITN") == [0, 0, *expected("AVISITN == 8")]
    at = {"AVISITN": 8, "SEX": "Male"}
    of_men = results.subgroups("ARM", "REGION", at=at).summary_frame().n
    assert of_men.iloc[0] == of_men.iloc[1:].sum() == sum(expected("AVISITN == 8 and SEX == 'Male'"))
    with pytest.raises(ValueError, match="at holds 'SEX'"):
        results.subgroups("ARM", "SEX", at=at)


def test_subgroups_tell_true_from_one():
    data = rg.datasets.simulate(90, 2).eval("even = subject % 4 < 2").eval("third = subject % 3")
    table = smf.robust_gee("y ~ group + t", "subject", data).fit().subgroups("group", ["even", "third"])
    assert list(map(str, table.params.index.get_level_values("level"))) == ["All", "False", "True", "0", "1", "2"]


def test_a_classical_column_says_if_its_errors_are_of_another_kind():
    built = smf.robust_mmrm("y ~ group * C(t)", rg.datasets.simulate(40, 3), groups="subject", time="t")
    said = "Its standard errors are from a small-sample sandwich"
    assert said in words(built.fit("naive").report("group", classical=True))
    for cov_type in (None, "kenward_roger"):
        assert "Its standard errors" not in words(built.fit(cov_type).report("group", classical=True))


def test_n_is_that_of_each_dose_and_of_distinct_subjects_at_any_exposure():
    data = rg.datasets.simulate(72, 2).eval("dose = subject % 12").eval("sex = subject % 2").eval("years = 1 + sex")
    by_dose = smf.robust_gee("y ~ dose", "subject", data).fit().report("dose", at={"dose": [0, 0.5, 11]})
    assert by_dose.summary_frame().n.tolist() == [6, 0, 6]
    data["events"] = np.random.default_rng(0).poisson(5 * data.years)
    crossover = smf.robust_gee("events ~ C(t)", "subject", data, family="poisson", exposure="years").fit()
    table = crossover.subgroups("t", "sex", at={"years": 1}).summary_frame()
    assert table.n.tolist() == [72, 36, 36]
    assert table.iloc[:, 0].notna().all()


@pytest.mark.parametrize(
    ("response", "norm", "heading"),
    [("y", rg.norms.Quantile(0.9), "Adjusted 0.9 quantile"), ("np.log(y)", "median", "Median")],
)
def test_a_quantile_is_not_called_a_mean(response, norm, heading):
    data = rg.datasets.simulate(60, 3).eval("y = y + 10")
    text = words(smf.robust_gee(f"{response} ~ group + t", "subject", data, norm=norm).fit().report("group"))
    assert heading in text and "quantile regression" in text and "mean" not in text


@pytest.mark.parametrize("bars", ["(1 | site/subject)", "(1 | subject)"])
def test_subgroups_find_the_visit_in_a_fit_with_no_times(bars):
    data = rg.datasets.simulate(80, 3, dropout=0.2).eval("site = subject // 8").eval("sex = subject // 2 % 2")
    built = (f"y ~ group * C(t) + {bars}", data.sample(frac=1, random_state=0))
    timed, bare = (
        smf.robust_mixedlm(*built, time=time, **CLASSICAL).fit().subgroups("group", "sex", at={"t": 2}).summary_frame()
        for time in ("t", None)
    )
    assert_allclose(bare, timed, rtol=1e-3)


def test_footnotes_name_sampling_weights_and_a_subject_with_effects_of_its_own():
    data = rg.datasets.simulate(60, 4).eval("w = 1 + subject % 3").eval("y = y + 30 * (subject == 1)")
    weighted = smf.robust_gee("y ~ group + t", "subject", data, weights="w").fit()
    assert "The sampling weights were w." in words(weighted.report("group"))
    mixed = smf.robust_mixedlm("y ~ group + t + (1 | subject)", data).fit()
    assert "Its rows still inform the comparisons within subjects" in words(mixed.report("group"))


def test_subgroups_cross_a_time_that_does_not_name_the_visits():
    data = rg.datasets.simulate(80, 4).eval("sex = subject // 2 % 2").sample(frac=1, random_state=0)
    data["day"] = 7 * data.t + np.random.default_rng(0).integers(9, size=len(data))
    table = (
        smf.robust_gee("y ~ group * day", "subject", data, **CLASSICAL).fit().subgroups("group", "sex", at={"day": 25})
    )
    for sex, rows in data.groupby("sex"):
        params = smf.ols("y ~ group * I(day - 25)", rows).fit().params
        assert table.params["sex", sex] == pytest.approx(params["group"])


def test_subgroups_that_the_formula_cannot_take_are_refused():
    data = rg.datasets.simulate(80, 2).eval("sex = subject // 2 % 2").eval("male = 1 - sex").eval("site = subject % 3")
    with pytest.raises(ValueError, match="only within interactions"):
        smf.robust_gee("y ~ C(site) / group", "subject", data).fit().subgroups("group", "sex")
    with pytest.raises(ValueError, match="under another name"):
        smf.robust_gee("y ~ group + male", "subject", data).fit().subgroups("group", "sex")


def test_a_stored_flag_of_treatment_is_told_from_the_arm():
    data = rg.datasets.simulate(80, 3, dropout=0.2).eval("treated = group * (t > 0)")
    results = smf.robust_mmrm("y ~ C(t) + group + treated", data, groups="subject", time="t").fit()
    with pytest.warns(rg.RobustGEEWarning, match="'treated' changes in some levels of 'group'"):
        assert "leave out what it carries of the treatment" in words(results.report("group"))
