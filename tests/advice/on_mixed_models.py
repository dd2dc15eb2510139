"""Advice on random effects, and from the mixed model's covariances and methods."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.regression.mixed_linear_model import VCSpec
from support import fault

import robustgee as rg
import robustgee.formula.api as smf
from advice.calls import CONDITIONAL, EXCHANGEABLE, GEE, LEAST_SQUARES, MIXED, OMIT, Advice, assign, then
from advice.studies import long_series, noise, simulated, trial


def rated():
    """Five sites of six subjects, seen in two halves. Each of eight raters scores the rows of many subjects."""
    data = trial()
    generator = np.random.default_rng(0)
    rater = generator.integers(8, size=len(data))
    y = data.y + generator.normal(size=8)[rater]
    return data.assign(y=y, rater=rater, site=(data.subject - 1) // 6, half=data.t // 2, n=1 + data.t)


def bars(random, fixed="y ~ t + group"):
    """The random effects as bars, with no other argument for them."""
    return {"formula": f"{fixed} + {random}"} | dict.fromkeys(("groups", "re_formula", "vc_formula"), OMIT)


def against(**changes):
    """A test of the fit's random effects against those of the fit with these options."""
    return lambda r: r.variance_test(smf.robust_mixedlm("y ~ t + group", rated(), groups="subject", **changes).fit())


def against_gee(cov_struct):
    return lambda r: r.variance_test(smf.robust_gee("y ~ t + group", "subject", rated(), cov_struct=cov_struct).fit())


def from_arrays(data, exog_vc):
    return rg.RobustMixedLM(data.y, sm.add_constant(data.t), data.subject, exog_vc=exog_vc).fit()


def many_raters():
    """Two crossed factors with 4,100 levels each."""
    row = np.arange(8200)
    return pd.DataFrame({"subject": row // 2, "rater": row % 4100, "t": row % 2, "group": row // 2 % 2}).assign(y=noise)


RATED = MIXED | {"data": rated}
CROSSING = RATED | bars("(1 | subject) + (1 | rater)")
SLOPES = RATED | {"re_formula": "~ t"}
GILL = RATED | {"refine": False}
KENWARD_ROGER = {"fit": {"cov_type": "kenward_roger"}}
SATTERTHWAITE = {"fit": {"cov_type": "satterthwaite"}}
AS_PRECISIONS = {"weights": OMIT, "var_weights": "n"}
NEW_ROW = pd.DataFrame({"t": [1], "group": [0], "subject": [1]})

EFFECTS = [
    Advice(
        r"write \(1 \| id:factor\).*robust_mmrm",
        MIXED | {"data": long_series(80, 32), "re_formula": "~ C(t)"},
        bars("(1 | subject) + (1 | subject:part)") | assign(part=lambda d: d.t // 8),
        {"function": "robust_mmrm", "re_formula": OMIT, "cov_struct": "ar1"},
    ),
    Advice(
        "Leave re_formula out for a random intercept, or use robust_gee",
        RATED | {"re_formula": "0"},
        {"re_formula": OMIT},
        GEE | {"re_formula": OMIT},
    ),
    Advice(r"Leave it out, or write \(1 \| subject\)", RATED | bars("(0 | subject)"), bars("(1 | subject)")),
    Advice(
        r"one bar inside brackets, as in \(1 \+ week \| id\)", RATED | bars("t | subject"), bars("(1 + t | subject)")
    ),
    Advice("Give crossed factors a term each", RATED | bars("(1 | subject + rater)"), CROSSING),
    Advice(
        r"Give groups='site', with the subjects as a component; or write \(1 \| site/id\)",
        RATED | {"vc_formula": {"site": "0 + C(site)"}},
        {"groups": "site", "re_formula": "1", "vc_formula": {"subject": "0 + C(subject)"}},
        bars("(1 | site/subject)"),
    ),
    Advice(
        r"write \(1 \| subject\) \+ \(1 \| item\)",
        RATED | {"vc_formula": {"item": "0 + C(t)"}},
        bars("(1 | subject) + (1 | t)", "y ~ group"),
    ),
    Advice(
        "not independent. Leave groups out\\.",
        RATED | bars("(1 | site/subject)") | {"groups": "subject"},
        {"groups": OMIT},
    ),
    Advice(
        r"Leave groups out, and give the subjects a term like \(1 \| id\)",
        RATED | bars("(1 | rater)") | {"groups": "subject"},
        CROSSING,
    ),
    Advice(
        "Use fewer random effects, or robust_gee", RATED | {"re_formula": "~ C(t)"}, SLOPES, GEE | {"re_formula": OMIT}
    ),
    Advice(
        "Leave out a slope or a factor, or give groups=",
        CROSSING | {"data": many_raters},
        bars("(1 | subject)"),
        {"groups": "pair"} | assign(pair=lambda d: d.subject % 2050),
    ),
    Advice(
        r"Write re_formula='~ week' with groups=.*put \(week \| id\) in the formula",
        RATED | {"re_formula": "t | subject"},
        SLOPES,
        bars("(t | subject)"),
    ),
    Advice(
        "either in the formula or in re_formula",
        RATED | bars("(1 | subject)") | {"re_formula": "~ t"},
        bars("(t | subject)"),
        {"formula": "y ~ t", "groups": "subject"},
    ),
    Advice(
        r"Add \(1 \| id\) to the formula, or give groups=",
        RATED | {"groups": OMIT},
        bars("(1 | subject)"),
        {"groups": "subject"},
    ),
    Advice(
        "Use a single bar, or make the factor into numeric columns",
        RATED | bars("(C(half) || subject)"),
        bars("(C(half) | subject)"),
        bars("(half || subject)"),
    ),
    Advice(
        r"Make that a column of the data, and write C\(column\)",
        RATED | {"vc_formula": {"half": "0 + C(t // 2)"}},
        {"vc_formula": {"half": "0 + C(half)"}},
    ),
    Advice(
        r"like '0 \+ C\(class\)' or '0 \+ C\(class\):week'.*Give each variance its own entry",
        RATED | {"vc_formula": {"both": "0 + C(half) + x"}},
        {"vc_formula": {"half": "0 + C(half)", "x": "0 + x"}},
        {"vc_formula": {"both": "0 + C(half):x"}},
    ),
    Advice(
        r"write '0 \+ C\(rater\)'. If a slope is meant, add 'rater' to the fixed effects",
        RATED | {"vc_formula": {"rater": "0 + rater"}},
        {"vc_formula": {"rater": "0 + C(rater)"}},
        {"formula": "y ~ t + rater"},
    ),
    Advice(
        "exog_vc takes each component's labels",
        {"data": rated, "run": lambda d: from_arrays(d, VCSpec(["half"], [], []))},
        {"run": lambda d: from_arrays(d, {"half": d.half})},
        {"run": lambda d: smf.robust_mixedlm("y ~ t + (t | subject)", d).fit()},
    ),
]

ESTIMATION = [
    Advice(
        "no variance left.*leave scale_by out",
        MIXED
        | assign(y=lambda d: d.y.mask(d.t == 2, d.groupby("subject").y.transform("mean")))
        | {"scale_by": "visit"},
        {"scale_by": OMIT},
    ),
    Advice(
        "spreads each over its subject's other rows. Report the default, refine=True",
        GILL | assign(y=lambda d: d.y.mask(d.index == 5, 100)),
        {"refine": True},
    ),
    Advice("does not redescend. Use 'huber'", GILL | {"norm": "tukey"}, {"norm": "huber"}),
    Advice("For downweight='rows', leave refine out", GILL | {"downweight": "rows"}, {"refine": OMIT}),
    *(
        Advice("nor scale_by. Leave refine out", GILL | call, {"refine": OMIT})
        for call in (CROSSING, {"scale_by": "group"})
    ),
    Advice(
        "Leave serial out, or put the factor that crosses the others among the fixed effects",
        CROSSING | {"serial": "ar1"},
        {"serial": OMIT},
        bars("(1 | subject)", "y ~ t + C(rater)"),
    ),
    Advice(
        "do not apply. Use robust_gee with residuals='conditional'",
        RATED | then(lambda r: r.sensitivity_params(0, 0.5, 2)),
        CONDITIONAL | EXCHANGEABLE,
    ),
    Advice(
        r"fit\(cov_type='kenward_roger'\) or 'satterthwaite' needs fewer",
        RATED | bars("(1 | site/subject)"),
        KENWARD_ROGER,
        SATTERTHWAITE,
    ),
    Advice(
        "Use 'satterthwaite' or 'kenward_roger'",
        CROSSING | {"fit": {"cov_type": "robust"}},
        SATTERTHWAITE,
        KENWARD_ROGER,
    ),
    Advice(
        "Leave reml out, or use cov_type='satterthwaite'",
        RATED | {"fit": {"cov_type": "kenward_roger", "reml": False}},
        KENWARD_ROGER,
        {"fit": {"cov_type": "satterthwaite", "reml": False}},
    ),
    Advice(
        "give them as var_weights=.*use freq_weights=.*robust_gee with cov_struct='independence'",
        RATED | {"weights": "n"},
        AS_PRECISIONS,
        {"weights": OMIT, "freq_weights": "n"},
        GEE | {"cov_struct": "independence"},
    ),
    Advice("as lmer's are, give them as var_weights=", CROSSING | {"weights": "n"}, AS_PRECISIONS),
    *(
        Advice(
            "fit with var_weights= instead. Otherwise use the default cov_type",
            RATED | {"weights": "n", "fit": {"cov_type": cov_type}},
            AS_PRECISIONS,
            {"fit": {}},
        )
        for cov_type in ("naive", "satterthwaite")
    ),
]

RESULTS = [
    Advice(
        "Test fewer at a time, or use cov_type='satterthwaite'",
        MIXED
        | KENWARD_ROGER
        | {"data": simulated(4, dropout=0.3), "formula": "y ~ C(t) + group + x", "re_formula": "~ t"}
        | then(lambda r: r.wald_test(np.eye(6)[1:])),
        then(lambda r: r.wald_test("x = 0")),
        SATTERTHWAITE,
    ),
    Advice(
        "Use link_test, or test further terms with wald_test",
        CROSSING | {"formula": "y ~ t + x + (1 | subject) + (1 | rater)"} | then(lambda r: r.gof_test()),
        then(lambda r: r.link_test()),
        then(lambda r: r.wald_test("x = 0")),
    ),
    Advice(
        "Test the robust fit and the one with norm='least_squares'",
        CROSSING | then(lambda r: r.combined_test("t = 0")),
        then(lambda r: r.wald_test("t = 0")),
        LEAST_SQUARES | then(lambda r: r.wald_test("t = 0")),
    ),
    Advice(
        r"Use outliers\(\) and plot_random_effects\(\)",
        CROSSING | then(lambda r: r.get_influence()),
        then(lambda r: (r.outliers(), r.plot_random_effects())),
    ),
    Advice(
        "Fit with robust_mixedlm.*and pass a DataFrame",
        RATED | then(lambda r: r.predict([[1, 1, 0]], transform=False, random_effects=True)),
        then(lambda r: r.predict(NEW_ROW, random_effects=True)),
    ),
    Advice(
        "Leave random_effects out, or average the table",
        RATED | then(lambda r: r.get_prediction(random_effects=True, average=True)),
        then(lambda r: r.get_prediction(average=True)),
        then(lambda r: r.get_prediction(random_effects=True).summary_frame().mean()),
    ),
    Advice(
        "use robust_mixedlm, and its get_prediction with random_effects=True",
        then(lambda r: r.get_prediction(NEW_ROW).conf_int(obs=True)),
        MIXED | then(lambda r: r.get_prediction(NEW_ROW, random_effects=True).conf_int(obs=True)),
    ),
    Advice(r"as its fit\(\) returns them", SLOPES | then(lambda r: r.variance_test(r.model)), then(against())),
    Advice("Call variance_test on the larger fit", RATED | then(against(re_formula="~ t")), SLOPES | then(against())),
    Advice("default estimator keeps. Leave refine out", SLOPES | GILL | then(against()), {"refine": OMIT}),
    Advice(
        "To test fixed effects, use wald_test or anova",
        RATED | {"formula": "y ~ t + group + x"} | then(against()),
        then(lambda r: r.wald_test("x = 0")),
        then(lambda r: r.anova()),
    ),
    Advice(
        "no likelihood. If they are precisions, fit with var_weights=",
        SLOPES | {"weights": "n"} | then(against(weights="n")),
        AS_PRECISIONS | then(against(var_weights="n")),
    ),
    Advice(
        "give a fit of robust_gee with the same family and cov_struct='independence'",
        RATED | then(against_gee("exchangeable")),
        then(against_gee("independence")),
    ),
]

REPEATED = MIXED | {"data": lambda: fault("repeated_rows"), "formula": "y ~ t + arm + x + (1 | id) + (1 | item)"}
REPEATED |= {"groups": OMIT, "time": OMIT}
EFFECTS += [
    Advice("as var_weights= instead", REPEATED | {"freq_weights": "w"}, {"freq_weights": OMIT, "var_weights": "w"}),
    Advice(
        "Two terms give 'subject' a random intercept",
        RATED | bars("(1 | subject) + (t | subject)"),
        bars("(t | subject)"),
        bars("(1 | subject) + (0 + t | subject)"),
    ),
    Advice("GEE allows for one grouping only", CROSSING | {"function": "robust_gee", "groups": "subject"}, CROSSING),
    Advice(
        "has no likelihood. Use norm='least_squares', or compare models with wald_test",
        RATED | then(lambda r: r.aic),
        {"norm": "least_squares"},
        then(lambda r: r.wald_test("t = 0")),
    ),
]

MIXED_MODELS = [*EFFECTS, *ESTIMATION, *RESULTS]
