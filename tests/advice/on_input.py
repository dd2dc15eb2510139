"""Advice on columns, rows and labels, and on options that a function does not take."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from support import WITH_MMRM

import robustgee as rg
import robustgee.formula.api as smf
from advice.calls import (
    AR1,
    AS_MIXED,
    BINOMIAL,
    CONDITIONAL,
    EL,
    EXCHANGEABLE,
    GEE,
    GROWTH,
    MIXED,
    MMRM,
    OMIT,
    RANK,
    TRIALS,
    TRIMMED,
    Advice,
    Of,
    assign,
    then,
)
from advice.studies import changed, costs, events, leaving, trial, two_centres

# Columns, rows and labels

words = changed(trial, y=lambda d: pd.cut(d.y, 3, labels=["low", "mid", "high"]).astype(str))
two_sheets = changed(trial, subject=lambda d: d.subject.astype(object).where(d.t < 2, d.subject.astype(str)))
table_of_counts = changed(trial, n=lambda d: 1 + d.t % 2)


def spelt(usual, other):
    return changed(trial, group=lambda d: np.where(d.group == 1, "drug", np.where(d.subject % 2, usual, other)))


DATA = [
    Advice(
        "'7'|'1'.*convert the column with pandas.to_numeric",
        {"data": two_sheets},
        assign(subject=lambda d: pd.to_numeric(d.subject)),
    ),
    Advice(
        r"'Pbo '.*\.astype\('string'\)\.str\.strip\(\)\.str\.lower\(\)",
        {"data": spelt("pbo", "Pbo ")},
        assign(group=lambda d: d.group.astype("string").str.strip().str.lower()),
    ),
    Advice(
        r"\.astype\(object\)\.replace\({'arm1': 'arm 1'}\)",
        {"data": spelt("arm 1", "arm1")},
        assign(group=lambda d: d.group.astype(object).replace({"arm1": "arm 1"})),
    ),
    Advice(
        "Read the file with encoding=",
        {
            "data": changed(
                trial, subject=lambda d: [f"s{i}".encode() + b" " * t for i, t in zip(d.subject, d.t, strict=True)]
            )
        },
        assign(subject=lambda d: d.subject.str.decode("ascii").str.strip()),
    ),
    Advice(
        "pandas.to_numeric, whose errors='coerce'",
        {"data": changed(trial, y=lambda d: d.y.astype(object).mask(d.index == 3, "n/a"))},
        assign(y=lambda d: pd.to_numeric(d.y, errors="coerce")),
    ),
    Advice(
        "write \"I\\(y == 'high'\\) ~ ...\" with family='binomial'",
        {"data": words},
        BINOMIAL | {"formula": "I(y == 'high') ~ t + group"},
    ),
    Advice(
        r"pandas.to_numeric, or write C\(dose\)",
        {"data": changed(trial, dose=lambda d: (d.index % 7).astype(str)), "formula": "y ~ dose"},
        assign(dose=lambda d: pd.to_numeric(d.dose)),
        {"formula": "y ~ C(dose)"},
    ),
    Advice(
        r"nullable integers \(dtype='Int64'\)",
        {"data": changed(trial, subject=lambda d: 10**17 + d.subject)} | assign(subject=lambda d: 1.0 * d.subject),
        assign(subject=lambda d: d.subject.astype("Int64")),
    ),
    Advice(
        r"pandas.Categorical\(..., categories=\[...\], ordered=True\)",
        {"data": changed(trial, visit=lambda d: "V" + d.t.astype(str)), "time": "visit"},
        assign(visit=lambda d: pd.Categorical(d.visit, categories=["V0", "V1", "V2", "V3"], ordered=True)),
    ),
    Advice(
        "Convert it to a number, such as days",
        {"data": changed(trial, t=lambda d: pd.to_timedelta(d.t, "D"))},
        assign(t=lambda d: d.t.dt.days),
    ),
    Advice(
        "set it to NaN to drop the row",
        {"data": changed(trial, y=lambda d: d.y.mask(d.index == 3, np.inf))},
        assign(y=lambda d: d.y.replace(np.inf, np.nan)),
    ),
    Advice(
        "Use missing='drop'",
        {"data": changed(trial, y=lambda d: d.y.mask(d.index == 3)), "missing": "raise"},
        {"missing": "drop"},
    ),
    Advice(
        r"Pass a column name, or .to_numpy\(\)",
        {"offset": Of(lambda d: d.x.set_axis(d.index + 1))},
        {"offset": "x"},
        {"offset": Of(lambda d: d.x.set_axis(d.index + 1).to_numpy())},
    ),
    Advice("use subset == 1", {"subset": Of(lambda d: 1 * (d.t > 0))}, {"subset": Of(lambda d: 1 * (d.t > 0) == 1)}),
    Advice(
        "For other weights, use weights=",
        {"freq_weights": Of(lambda d: 1.5 + d.group)},
        {"freq_weights": OMIT, "weights": Of(lambda d: 1.5 + d.group)},
    ),
    Advice(
        "use 0 to leave the row out",
        {"weights": Of(lambda d: d.t - 0.5)},
        {"weights": Of(lambda d: (d.t - 0.5).clip(0))},
    ),
    Advice(
        "For a binary outcome, write 'successes \\+ failures",
        BINOMIAL | {"data": changed(events, n=10**6), "freq_weights": "n"},
        TRIALS | {"freq_weights": OMIT} | assign(successes=lambda d: d.y * d.n, failures=lambda d: (1 - d.y) * d.n),
    ),
    *(
        Advice(
            "freq_weights puts several.*robust_gee with cov_struct='exchangeable', or weights=",
            call | {"data": table_of_counts, "freq_weights": "n"},
            GEE | EXCHANGEABLE,
            {"freq_weights": OMIT, "weights": "n"},
        )
        for call in (AR1, EL)
    ),
    *(
        Advice(
            r"two rows at.*cov_struct='exchangeable'.*groups=\['centre', 'id'\]",
            call | {"data": two_centres},
            GEE | EXCHANGEABLE | {"serial": OMIT},
            {"groups": ["centre", "subject"]},
        )
        for call in (AR1, GROWTH, MIXED | {"serial": "ar1"})
    ),
    Advice(r"wrap it in I\(\)", {"formula": "y + x ~ t"}, {"formula": "I(y + x) ~ t"}),
    Advice(
        r"write \(formula, 'subject', data\)",
        {"run": lambda d: smf.robust_gee("y ~ t", d, "subject")},
        {"run": lambda d: smf.robust_gee("y ~ t", "subject", d).fit()},
    ),
    Advice(
        "To fit a formula, use robustgee.formula.api",
        {"run": lambda d: rg.RobustGEE("y ~ t", None, d.subject)},
        {"run": OMIT},
    ),
    Advice(
        "Rename them, or pass an array",
        {"run": lambda d: rg.RobustGEE(d.y, d[["t", "x"]], d.subject).fit().predict(d[["x", "y"]])},
        {"run": lambda d: rg.RobustGEE(d.y, d[["t", "x"]], d.subject).fit().predict(d[["x", "y"]].to_numpy())},
    ),
    Advice(
        "make one column that labels the cells. Or write the interaction as 'a \\+ a:b'",
        {"data": changed(trial, on=lambda d: d.group * (d.t > 0)), "formula": "y ~ C(t) * on"},
        {"formula": "y ~ C(cell)"} | assign(cell=lambda d: 2 * d.t + d.on),
        {"formula": "y ~ C(t) + C(t):on"},
    ),
]

# Options that a function does not take

# For each option: a value, and the functions that the message names.
ELSEWHERE = {
    "family": ("gaussian", "option of robust_gee and robust_mixedlm", [GEE, MIXED]),
    "link": ("identity", "option of robust_gee and robust_mixedlm", [GEE, MIXED]),
    "cov_struct": ("ar1", "option of rank_gee, robust_gee, robust_mmrm, trimmed_gee", [RANK, GEE, TRIMMED]),
    "norm": ("tukey", "option of rank_gee, robust_gee, robust_mixedlm", [GEE, MIXED]),
    "leverage": ("mallows", "option of rank_gee, robust_gee", [GEE]),
    "residuals": ("conditional", "option of robust_gee", [GEE]),
    "re_formula": ("~ t", "belongs to robust_mixedlm", [MIXED]),
    "serial": ("ar1", "option of robust_mixedlm", [MIXED]),
    "downweight": ("rows", "option of robust_gee with residuals='conditional', robust_mixedlm", [MIXED, CONDITIONAL]),
    "scale_by": ("visit", "option of rank_gee, robust_gee, robust_mixedlm", [RANK, GEE, MIXED]),
    "keep": (0.8, "option of trimmed_gee", [TRIMMED]),
    "alpha": (0.05, "option of growth_curve", [GROWTH]),
    "ties": ("exact", "option of rank_gee", [RANK, GEE | {"norm": "wilcoxon"}]),
}
FUNCTIONS = [name for name in WITH_MMRM if name != "conditional"]


def takes(function, option):
    return option in getattr(smf, function).__wrapped__.__annotations__


OPTIONS = [
    *(
        Advice(says, {"function": next(name for name in FUNCTIONS if not takes(name, option)), option: value}, *others)
        for option, (value, says, others) in ELSEWHERE.items()
    ),
    *(
        Advice(
            "robust_gee or trimmed_gee, with no rank norm.*robust_mmrm and robust_mixedlm",
            {"function": name, "data": leaving, "dropout": "y"},
            GEE,
            TRIMMED,
            AS_MIXED,
            MMRM,
        )
        for name in ("rank_gee", "robust_mixedlm")
    ),
    Advice(
        "Use robust_gee or trimmed_gee, and leave norm out",
        {"data": leaving, "norm": "wilcoxon", "dropout": "y"},
        {"norm": OMIT},
        TRIMMED | {"norm": OMIT},
    ),
    Advice(
        "Leave norm out, and give residuals='conditional'",
        {"norm": "wilcoxon", "downweight": "rows"},
        CONDITIONAL | {"norm": OMIT},
    ),
    Advice("For residuals='conditional', leave norm out", CONDITIONAL | {"norm": "wilcoxon"}, {"norm": OMIT}),
    Advice("takes no ties=.*option of rank_gee", {"ties": "exact"}, RANK),
    Advice(
        "leave that out. It belongs to residuals='conditional'",
        {"downweight": "rows"},
        CONDITIONAL,
        {"downweight": OMIT},
    ),
    Advice(
        r"robust_gee with cov_struct='nested', or robust_mixedlm with a term like \(1 \| id/part\)",
        EL | {"data": changed(trial, half=lambda d: d.t // 2), "dep_data": "half"},
        GEE | {"cov_struct": "nested"},
        MIXED | {"dep_data": OMIT, "formula": "y ~ t + (1 | subject/half)"},
    ),
    *(
        Advice(r"write robust_mixedlm\(...\).fit\(reml=False\)", call, MIXED | {"reml": OMIT, "fit": {"reml": False}})
        for call in (MIXED | {"reml": False}, {"fit": {"reml": False}})
    ),
    *(
        Advice(
            f"Give it when you build the model. It is an option of .*{call['function']}",
            call | {"fit": option},
            {"fit": {}} | option,
        )
        for call, option in ((GEE, {"norm": "tukey"}), (MIXED, {"re_formula": "~ t"}), (TRIMMED, {"keep": 0.8}))
    ),
    Advice(r"as in fit\(cov_type=...\)", {"cov_type": "robust"}, {"cov_type": OMIT, "fit": {"cov_type": "robust"}}),
    Advice("Leave it out: the fit never forms a dense design", MIXED | {"use_sparse": True}, {"use_sparse": OMIT}),
    Advice(
        r"fit\(reml=False\). To hold a coefficient there, leave its term out of the formula.*offset=",
        MIXED | {"on_model": lambda model: model.fit_constrained("t = 0.1", reml=False)},
        {"formula": "y ~ group", "offset": Of(lambda d: 0.1 * d.t), "on_model": lambda model: model.fit(reml=False)},
    ),
    Advice("Write maxiter=60", {"fit": {"cov_type": 60}}, {"fit": {"maxiter": 60}}),
    Advice("has a fixed tolerance.*raise maxiter", CONDITIONAL | {"fit": {"ctol": 1e-8}}, {"fit": {"maxiter": 900}}),
    Advice(
        r"model.fit_constrained\('x = 0'\), or pass it the pair",
        {"formula": "y ~ x", "constraint": ([[0, 1]], [0])},
        {"constraint": OMIT, "on_model": lambda model: model.fit_constrained("x = 0")},
        {"constraint": OMIT, "on_model": lambda model: model.fit_constrained(([[0, 1]], [0]))},
    ),
    Advice(
        r"use robust_gee and fit\(dep_updates=0\)",
        EL | {"update_dep": False},
        GEE | {"update_dep": OMIT, "cov_struct": rg.cov_struct.Exchangeable(0.5), "fit": {"dep_updates": 0}},
    ),
    Advice(
        r"use robust_gee and fit\(dep_updates=1\)",
        CONDITIONAL | AR1 | {"fit": {"params_niter": 2}},
        GEE | {"fit": {"dep_updates": 1}},
    ),
    Advice(
        r"multiply cov_params\(\)", {"fit": {"scaling_factor": 2}}, {"fit": {}} | then(lambda r: 2 * r.cov_params())
    ),
    Advice("such as cov_type='naive', depend on the scale", {"fit": {"ddof_scale": 0}}, {"fit": {"cov_type": "naive"}}),
    Advice("Multiply cov_naive", {"fit": {"scale": 2}}, {"fit": {}} | then(lambda r: 2 * r.cov_naive)),
    Advice(
        "option of robust_mixedlm. In the other models, write weights=",
        {"var_weights": Of(lambda d: 1 + d.t)},
        MIXED,
        {"var_weights": OMIT, "weights": Of(lambda d: 1 + d.t)},
    ),
    *(
        Advice(f"write {thing.__name__}\\(\\) with the brackets", {option: thing}, {option: thing()})
        for option, thing in (
            ("family", sm.families.Gaussian),
            ("cov_struct", sm.cov_struct.Exchangeable),
            ("norm", rg.norms.Huber),
        )
    ),
    Advice(
        "Wrap a rank score function in robustgee.norms.RankScores",
        {"norm": np.sqrt},
        {"norm": rg.norms.RankScores(np.sqrt)},
    ),
    Advice(
        "Leave link out, or give the family by name",
        {"data": costs, "family": sm.families.Gaussian(), "link": "log"},
        {"link": OMIT},
        {"family": "gaussian"},
    ),
]

IN_BYTES = changed(trial, arm=lambda d: np.array([b"A", b"B"], dtype=object)[d.group])
DATA.append(
    Advice(
        "holds bytes.*str.decode",
        {"data": IN_BYTES, "formula": "y ~ C(arm, Treatment('B'))"},
        assign(arm=lambda d: d.arm.str.decode("utf-8")),
    )
)
