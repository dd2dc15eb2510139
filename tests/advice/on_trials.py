"""Advice from the MMRM, and from what is made of it for a trial's report."""

import numpy as np
import pandas as pd

import robustgee as rg
import robustgee.formula.api as smf
from advice.calls import AS_MIXED, CONDITIONAL, EXCHANGEABLE, GEE, MIXED, MMRM, OMIT, Advice, Of, assign, then
from advice.on_counts import POISSON
from advice.studies import irregular, leaving, long_series, noise, simulated

IN_FORMULA = MMRM | {"formula": "y ~ t + us(t | subject)", "groups": OMIT, "time": OMIT}
SIMPLER = [{"cov_struct": name} for name in ("toeplitz", "ar1", "exchangeable")]
AS_TEXT = assign(label=lambda d: "Week " + d.t.astype(int).astype(str))

REPEATED_MEASURES = [
    Advice("cannot be read. Add one term like", IN_FORMULA | {"formula": "y ~ t + us(t, x | subject)"}, IN_FORMULA),
    Advice("notation of an MMRM. Use robust_mmrm", {"formula": IN_FORMULA["formula"]}, MMRM),
    Advice("notation of an MMRM. Use robust_mmrm", IN_FORMULA | MIXED, MMRM),
    Advice("Give groups= and time=, or add a term", MMRM | {"time": OMIT}, {"time": "t"}, IN_FORMULA),
    Advice("takes the place of cov_struct=. Leave one out", IN_FORMULA | {"cov_struct": "ar1"}, {"cov_struct": OMIT}),
    Advice("one value for each value of 't'", IN_FORMULA | {"time": "x"}, {"time": OMIT}),
    Advice("give cov_by= its column", MMRM | {"scale_by": "group"}, {"scale_by": OMIT, "cov_by": "group"}),
    Advice("Give cov_by= the arm", MMRM | {"cov_by": "subject"}, {"cov_by": "group"}),
    Advice(
        "constant within subjects.*use scale_by='visit'", MMRM | {"cov_by": "t"}, {"cov_by": OMIT, "scale_by": "visit"}
    ),
    Advice("Give time= a column of numbers", MMRM | AS_TEXT | {"cov_struct": "sp_exp", "time": "label"}, {"time": "t"}),
    Advice("use robust_gee, whose default", MMRM | {"cov_struct": "independence"}, GEE),
    Advice(
        "at most 30 visits.*Give time= the planned visit.*'sp_exp'.*robust_mixedlm",
        MMRM | {"data": irregular},
        {"time": "visit"},
        {"cov_struct": "sp_exp"},
        MIXED,
    ),
    Advice("needs at least 8 subjects at t = 6.*simpler", MMRM | {"data": long_series(7, 7)}, *SIMPLER[1:]),
    Advice(
        "No subject was seen at both t = 0 and 2.*simpler",
        MMRM | {"data": simulated(60), "edit": lambda d: d[d.t != 2 * (d.subject % 2)]},
        *SIMPLER,
    ),
    Advice(
        "singular.*simpler",
        MMRM | {"data": long_series(9, 7), "formula": "y ~ C(t) * (group + I(subject % 3))"},
        *SIMPLER[1:],
    ),
    Advice(
        "no matrix is formed. Use cov_struct.summary",
        MMRM | {"data": irregular, "cov_struct": "sp_exp"} | then(lambda r: r.cov_within),
        then(lambda r: r.cov_struct.summary()),
    ),
    Advice("did not converge.*Raise maxiter", MMRM | {"fit": {"maxiter": 1}}, {"fit": {}}),
    Advice(
        "fit.cov_type='kenward_roger'. needs fewer",
        MMRM | {"data": simulated(15)},
        {"fit": {"cov_type": "kenward_roger"}},
    ),
    Advice(
        "give each arm its own covariance with cov_by",
        MMRM | {"data": simulated(200), "edit": lambda d: d.assign(y=d.y + 10 * (d.group == 0) * (noise(d) > 1.5))},
        {"cov_by": "group"},
        remains=True,
    ),
]

ARMS = {"arm": "group", "reference": 0}
LEAVING = MMRM | {"data": leaving, "formula": "y ~ C(group) * C(t)"}
ASSUMING = LEAVING | then(lambda r: r.sensitivity(**ARMS))


def pooled_shift(**options):
    def run(results):
        completed = results.assuming("mar", **ARMS, delta={1: 30}).impute(2)
        return rg.pool(
            smf.robust_mmrm("y ~ group", each, groups="subject", time="t", **options).fit() for each in completed
        )

    return then(run)


LEAVERS = [
    Advice("joint distribution of a subject's visits. Use robust_mmrm", ASSUMING | GEE, MMRM, MIXED),
    Advice(
        "has a response that was not fitted.*leave the subject out with subset=",
        ASSUMING | assign(x=lambda d: d.x.mask(d.index == 0)) | {"formula": "y ~ C(group) * C(t) + x"},
        {"subset": Of(lambda d: d.subject != d.subject.iloc[0]), "formula": "y ~ C(group) * C(t)"},
    ),
    Advice(
        "are not such. Give time= the planned visit",
        ASSUMING | MIXED | {"data": irregular, "formula": "y ~ C(group) * visit"},
        {"time": "visit"},
    ),
    Advice(
        "no counterpart in the reference arm. Give cov_by= the arm",
        ASSUMING | assign(part=lambda d: 2 * d.group + d.subject % 2) | {"cov_struct": "ar1", "cov_by": "part"},
        {"cov_by": "group"},
    ),
    Advice(
        "seems to carry the treatment.*Write it in the formula",
        ASSUMING | assign(treated=lambda d: d.group * (d.t > 0)) | {"formula": "y ~ C(t) + group + treated"},
        {"formula": "y ~ C(t) + group + I((group == 1) & (t > 0))"},
    ),
    Advice("Give arm= the arm", LEAVING | then(lambda r: r.sensitivity("t", 0)), ASSUMING),
    Advice(
        "take imputed values for outliers.*norm='least_squares'",
        LEAVING | {"data": simulated(100, dropout=0.2)} | pooled_shift(),
        pooled_shift(norm="least_squares"),
        then(lambda r: r.assuming("mar", **ARMS, delta={1: 30}).marginal_means("group")),
    ),
]

REPORTS = [
    Advice(
        r"fitted as a number.*write C\(dose\)",
        {"formula": "y ~ t + dose", "then": lambda r: r.report("dose")} | assign(dose=lambda d: d.subject % 3),
        {"formula": "y ~ t + C(dose)"},
    ),
    Advice(
        "Give any others as by=",
        LEAVING | then(lambda r: r.report(["group", "t"])),
        then(lambda r: r.report("group", by="t")),
    ),
    Advice(
        "no constraints and no mean=",
        {"on_model": lambda model: model.fit_constrained("t = 0").subgroups("group", [])},
        {"on_model": lambda model: model.fit().subgroups("group", [])},
    ),
    Advice(
        "For each visit, use report with by=",
        LEAVING | then(lambda r: r.subgroups("group", "t")),
        then(lambda r: r.report("group", by="t")),
    ),
    Advice(
        "too many for subgroups. Cut it",
        assign(age=lambda d: d.subject) | then(lambda r: r.subgroups("group", "age")),
        assign(age=lambda d: pd.qcut(d.subject, 3)),
    ),
    Advice(
        r"Call contrasts\(\) on these means",
        then(lambda r: r.combined_test(r.marginal_means("group"))),
        then(lambda r: r.combined_test(r.marginal_means("group").contrasts())),
    ),
]


def planned(times=range(4), cov=lambda r: r, difference=0.5):
    return then(lambda r: rg.plan_trial(times, cov(r), difference).sample_size())


POWER = then(lambda r: r.power("t = 0", 40, runs=1))
PLANS = [
    Advice("nothing to draw from. Use robust_mmrm", EXCHANGEABLE | POWER, MMRM, AS_MIXED, CONDITIONAL),
    Advice("use the pilot's power", POISSON | planned(), POWER),
    Advice("as independent. Fit it with robust_mmrm", GEE | planned(), MMRM),
    Advice(
        "planned visits. Fit it with robust_mmrm",
        AS_MIXED | {"re_formula": "~ x"} | planned(),
        MMRM | {"re_formula": OMIT},
    ),
    Advice(
        "Fit it with time=, or with robust_mmrm",
        MIXED | {"re_formula": "~ x", "time": OMIT} | planned(),
        {"re_formula": "~ t", "time": "t"},
    ),
    Advice("as cov_within.loc", MMRM | {"cov_by": "group"} | planned(), planned(cov=lambda r: r.cov_within.loc[0])),
    Advice(
        "Use those, or give cov as a matrix", MMRM | planned([0, 9]), planned(), planned([0, 9], lambda r: np.eye(2))
    ),
    Advice("Check it by simulation", MMRM | planned(difference=5), POWER),
]
