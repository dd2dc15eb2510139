"""Advice from the mixed models for other families."""

from pathlib import Path

import numpy as np
import pandas as pd

from advice.calls import BINOMIAL, GEE, LEAST_SQUARES, MIXED, OMIT, Advice, assign, then
from advice.studies import events


def responses():
    """Sixty subjects with a response of each kind."""
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "glmer.csv").assign(
        subject=lambda d: d.id, group=lambda d: d.arm, row=range(360)
    )


def of(response, family):
    return MIXED | {"data": responses, "formula": f"{response} ~ t + group", "family": family}


BINARY = of("yes", "binomial")
COUNTS = of("n", "poisson") | {"exposure": "days"}
GRADES = of("grade", "ordinal")
SPREAD_OUT = assign(s=lambda d: np.random.default_rng(0).integers(31, size=len(d)), f=lambda d: 30 - d.s)

GENERALIZED = [
    Advice("overdispersed.*Use family='negative_binomial'", of("wide", "poisson"), {"family": "negative_binomial"}),
    Advice(
        "zeros where it expects.*Use robust_gee with norm='least_squares'",
        of("wide", "negative_binomial") | assign(wide=lambda d: (d.wide + 5) * (d.row % 4 != 1)),
        GEE | LEAST_SQUARES,
    ),
    Advice(
        r"as in \(1 \| row\)",
        of("s + f", "binomial") | SPREAD_OUT,
        {"formula": "s + f ~ t + group + (1 | subject) + (1 | row)"},
    ),
    Advice(
        "To keep the level, use downweight='rows'",
        of("wide", "negative_binomial")
        | {"groups": "item", "time": OMIT}
        | assign(wide=lambda d: d.wide * ((d["item"] > 1) | (d.subject % 6 == 0))),
        {"downweight": "rows"},
    ),
    Advice("nearly always alike.*Use robust_gee", BINARY | {"formula": "group ~ t + days"}, GEE),
    Advice("Leave norm out, or use 'least_squares'", COUNTS | {"norm": "huber"}, {"norm": OMIT}, LEAST_SQUARES),
    Advice(
        "needs the link 'log'. Give that, or use robust_gee",
        of("cost", "gamma") | {"link": "identity"},
        {"link": "log"},
        GEE,
    ),
    Advice(
        "use freq_weights=, and for counts over unequal periods, exposure=",
        of("n", "poisson") | {"weights": "days"},
        {"weights": OMIT, "freq_weights": "days"},
        {"weights": OMIT, "exposure": "days"},
    ),
    Advice(
        "Merge some, or use robust_gee", of("cost", "ordinal"), assign(cost=lambda d: d.cost.clip(0, 3).round()), GEE
    ),
    Advice("no count. Use family='binomial'", of("yes", "poisson"), BINOMIAL, GEE),
    Advice(
        r"fit\(cov_type='satterthwaite'\) needs fewer",
        MIXED
        | BINOMIAL
        | {"data": events, "edit": lambda d: d.assign(subject=d.subject % 6, group=d.subject % 2), "time": OMIT},
        {"fit": {"cov_type": "satterthwaite"}},
    ),
    Advice(
        "identity link. Leave link out, or use robust_gee",
        of("cost", "gaussian") | {"link": "log"},
        {"link": OMIT},
        GEE,
    ),
    Advice(
        r"Use variance_components\(\), or icc\(\)",
        BINARY | then(lambda r: r.cov_within()),
        then(lambda r: r.variance_components()),
        then(lambda r: r.icc()),
    ),
    Advice("Use the aic of the fits", BINARY | then(lambda r: r.qic()), LEAST_SQUARES | then(lambda r: r.aic)),
    Advice(
        "Use marginal_trends with over='observed'",
        BINARY | then(lambda r: r.get_margeff()),
        then(lambda r: r.marginal_trends("t", over="observed")),
    ),
    Advice(
        "not among the fixed terms.*Add it to those terms.*random_effects='zero'",
        COUNTS | {"formula": "n ~ group", "re_formula": "~ t"} | then(lambda r: r.marginal_means("group")),
        {"formula": "n ~ t + group"},
        then(lambda r: r.marginal_means("group", random_effects="zero")),
    ),
    Advice("Use robust_gee for this check", GRADES | then(lambda r: r.proportional_odds_test()), GEE),
    Advice(
        "For a typical subject's, use robust_mixedlm",
        BINARY | GEE | then(lambda r: r.marginal_means("group", random_effects="zero")),
        MIXED,
    ),
]
