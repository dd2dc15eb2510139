"""Advice from the MMRM, and from what is made of it for a trial's report."""

from advice.calls import GEE, MIXED, MMRM, OMIT, Advice, assign, then
from advice.studies import irregular, long_series, noise, simulated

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
