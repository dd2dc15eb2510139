"""Advice on ordered responses."""

import numpy as np
import pandas as pd

import robustgee as rg
import robustgee.formula.api as smf
from advice.calls import GEE, OMIT, RANK, Advice, Of, assign, then
from advice.studies import changed, simulated, successes, trial

GRADES = ["none", "mild", "severe"]
scores = changed(trial, y=lambda d: pd.qcut(d.y, 3, labels=False))
grades = changed(trial, y=lambda d: pd.qcut(d.y, 3, labels=GRADES))
# Over half of these are at the detection limit.
censored = changed(trial, y=lambda d: d.y.clip(lower=d.y.quantile(0.6)))
many_values = simulated(2000)


def pooled_means(data, **options):
    """The second of two completed data sets lacks the middle category."""
    completed = [data, data.assign(y=data.y.mask(data.y == "mild", "none"))]
    fits = [smf.robust_gee("y ~ t + group", "subject", each, family="ordinal").fit() for each in completed]
    return rg.pool(fits).marginal_means("group", **options)


def means(**options):
    return then(lambda r: r.marginal_means("group", **options))


def odds_ratios(**options):
    return then(lambda r: r.marginal_means("group", **options).contrasts(scale="odds_ratio"))


ORDINAL = {"family": "ordinal", "data": scores}
MANY = ORDINAL | {"data": many_values}
AS_TEXT = assign(y=lambda d: d.y.round(1).astype(str).mask(d.y < 0, "<0"))

ORDERED_RESPONSES = [
    Advice("To model them, use robust_gee with family='ordinal'", {"data": grades}, {"family": "ordinal"}),
    Advice("family='ordinal' belongs to robust_gee", ORDINAL | {"function": "trimmed_gee"}, GEE),
    Advice("need the whole distribution", RANK | {"data": scores} | means(above=1), GEE | ORDINAL),
    Advice(
        "write that column's name alone before the ~",
        ORDINAL | {"data": successes, "formula": "successes + failures ~ t"},
        {"formula": "successes ~ t"},
    ),
    Advice(
        "Give the order, lowest first",
        ORDINAL | {"data": grades} | assign(y=lambda d: d.y.astype(str)),
        assign(y=lambda d: pd.Categorical(d.y.astype(str), categories=GRADES, ordered=True)),
    ),
    Advice(
        "give all those under a detection limit one number",
        ORDINAL | {"data": trial} | AS_TEXT,
        {"edit": lambda d: d.assign(y=pd.to_numeric(AS_TEXT["edit"](d).y.replace("<0", "-1")))},
    ),
    Advice(
        "leave its rows out with subset=, or drop the term",
        ORDINAL | assign(y=lambda d: d.y * d.group),
        {"formula": "y ~ t", "subset": Of(lambda d: d.group == 1)},
    ),
    Advice(
        "takes no norm=, so leave that out.*use leverage='mallows'",
        ORDINAL | {"norm": "tukey", "formula": "y ~ t + x"},
        {"norm": OMIT, "leverage": "mallows"},
    ),
    Advice(
        "use the predict of the results",
        ORDINAL | then(lambda r: r.model.predict(r.params)),
        then(lambda r: r.predict()),
    ),
    Advice(
        "positions cannot be pooled. Use above=",
        {"data": grades, "run": pooled_means},
        {"run": lambda data: pooled_means(data, above="none")},
    ),
    Advice(
        "Use above=, or another quantile",
        ORDINAL | {"data": censored} | means(quantile=0.3),
        means(quantile=0.9),
        then(lambda r: r.marginal_means("group", above=r.thresholds.index[0])),
    ),
    Advice("give marginal_means above= and its default scale", ORDINAL | odds_ratios(), odds_ratios(above=1)),
    Advice(
        "Under the probit link, use",
        ORDINAL | {"link": "probit"} | then(lambda r: r.summary(eform=True)),
        odds_ratios(above=1),
    ),
    Advice("Use marginal_means with above=", MANY | then(lambda r: r.thresholds_frame()), means(above=1)),
    Advice("rows, or use which='mean'", MANY | then(lambda r: r.predict()), then(lambda r: r.predict(which="mean"))),
    Advice(
        r"Predict fewer rows, or use predict\(which='mean'\)",
        MANY | then(lambda r: r.get_prediction()),
        then(lambda r: r.get_prediction({"t": [0], "group": [1]})),
    ),
    Advice(
        "so leave which='linear' out",
        ORDINAL | then(lambda r: r.get_prediction(which="linear", above=1)),
        then(lambda r: r.get_prediction(above=1)),
    ),
    Advice(
        "Leave alternative out",
        ORDINAL | then(lambda r: r.link_test("probit")),
        then(lambda r: r.link_test()),
        {"link": "probit"} | then(lambda r: r.qic()),
    ),
    Advice(
        "Use resid_probability, or",
        ORDINAL | then(lambda r: r.resid_deviance),
        then(lambda r: np.column_stack([r.resid_probability, r.get_influence().resid_standardized])),
    ),
    Advice("Use working_correlation", ORDINAL | then(lambda r: r.cov_within), then(lambda r: r.working_correlation)),
    Advice(
        "Use marginal_trends or marginal_means with over='observed'",
        ORDINAL | then(lambda r: r.get_margeff()),
        then(lambda r: r.marginal_trends("t", over="observed")),
        means(over="observed", above=1),
    ),
    Advice(
        r"plot\(\) shows the slopes without these rows",
        ORDINAL | {"data": trial} | then(lambda r: r.outliers(0.7)),
        then(lambda r: r.outliers(0.7).plot()),
    ),
]

NUMERALS = assign(y=lambda d: pd.Categorical(np.array(["5", "8", "10"])[d.t.astype(int) * d.subject % 3], ordered=True))
ORDERED_RESPONSES.append(
    Advice(
        "spell numbers.*pandas.to_numeric",
        {"family": "ordinal"} | NUMERALS,
        {"edit": lambda d: NUMERALS["edit"](d).assign(y=lambda d: pd.to_numeric(d.y))},
    )
)
