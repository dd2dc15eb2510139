"""Advice on dropout, and in the warnings and notes on a fit."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import robustgee.formula.api as smf
from advice.calls import (
    AR1,
    AS_MIXED,
    BINOMIAL,
    CHOLESKY,
    CONDITIONAL,
    EL,
    EXCHANGEABLE,
    GEE,
    GROWTH,
    LEAST_SQUARES,
    MIXED,
    OMIT,
    PLANNED,
    RANK,
    TRIALS,
    TRIMMED,
    Advice,
    Of,
    then,
)
from advice.studies import (
    changed,
    cohort,
    counts,
    drawn,
    flares,
    irregular,
    irregular_cohort,
    leaving,
    multicentre,
    noise,
    simulated,
    trial,
)

# Dropout

WEIGHTED = {"dropout": "y + C(visit)"}
RANDOM_SLOPE = AS_MIXED | {"formula": "y ~ t + group + (t | subject)"}
BIASED = "completely at random, so it (is|may be) biased.*"


def binary_cohort(jitter):
    return changed(lambda: cohort(300, jitter=jitter), y=lambda d: 1 * (d.y > 0.5))


DROPOUT = [
    *(
        Advice(
            "Give time= the planned visit.*robust_mixedlm takes irregular times",
            {"data": data, "dropout": "y + C(t)"},
            PLANNED | WEIGHTED,
            AS_MIXED,
        )
        for data in (irregular, changed(leaving, visit=lambda d: d.t, t=lambda d: d.t + (d.index == 1) / 2))
    ),
    Advice("Give dropout= too", {"data": leaving, "dropout_cap": 5}, {"dropout": "y"}),
    Advice("Nobody leaves.*Leave dropout out", {"dropout": "y"}, {"dropout": OMIT}),
    Advice(
        "Leave it out, or for a time use the planned visit",
        {"data": irregular_cohort, "dropout": "y + C(t)"} | PLANNED,
        {"dropout": "y"},
        WEIGHTED,
    ),
    Advice(
        "leave those subjects out with subset=",
        {"data": changed(leaving, x=lambda d: d.x.mask(d.subject == 1)), "dropout": "x"},
        {"subset": Of(lambda d: d.subject != 1)},
    ),
    Advice(
        "cov_struct='cholesky' it needs none.*residuals='marginal', or trimmed_gee",
        CONDITIONAL | {"data": leaving, "dropout": "y"},
        CHOLESKY,
        GEE,
        TRIMMED,
    ),
    Advice(
        "Use the default cov_type, or 'robust'",
        {"data": leaving, "dropout": "y", "fit": {"cov_type": "naive"}},
        {"fit": {}},
        {"fit": {"cov_type": "robust"}},
    ),
    Advice(
        "Use robust_gee or trimmed_gee with dropout=",
        RANK | {"data": leaving} | then(lambda r: r.dropout_model),
        GEE | {"dropout": "y"},
        TRIMMED | {"dropout": "y"},
    ),
    Advice(
        "Use fewer terms in dropout, or set dropout_cap",
        {"data": lambda: cohort(200, selection=2.5, seed=1), "dropout": "y"},
        {"dropout": "group"},
        {"dropout_cap": 10},
    ),
    *(
        Advice(
            "use fewer terms in dropout. In place of dropout=, robust_gee can take cov_struct='cholesky' with resid",
            call | {"data": lambda: cohort(selection=8), "dropout": "y", "dropout_cap": 10},
            {"dropout": "group"},
            CHOLESKY | {"dropout_cap": OMIT},
        )
        for call in (GEE, TRIMMED)
    ),
    *(
        Advice(
            f"{BIASED}use robust_mixedlm, with a random slope in time, as in .time . id.\\.",
            call | {"data": irregular_cohort},
            RANDOM_SLOPE,
        )
        for call in (GEE, EXCHANGEABLE, RANK, TRIMMED, CONDITIONAL | AR1)
    ),
    *(
        Advice(f"{BIASED}robust_mixedlm.*; or give dropout=", call | {"data": cohort}, RANDOM_SLOPE, WEIGHTED)
        for call in (GEE, TRIMMED)
    ),
    *(
        Advice(
            f"{BIASED}use robust_gee with dropout= and its default norm and residuals",
            call | {"data": cohort},
            GEE | WEIGHTED | {"norm": OMIT},
        )
        for call in ({"norm": "wilcoxon"}, CONDITIONAL, EL, GROWTH)
    ),
    Advice(
        f"{BIASED}use robust_gee with cov_struct='cholesky' and residuals='conditional'",
        {"data": changed(cohort, y=lambda d: d.y + 10), "link": "log"},
        CHOLESKY,
    ),
    Advice(f"{BIASED}allow for it, give dropout=", BINOMIAL | {"data": binary_cohort(0)}, WEIGHTED),
    *(
        Advice(
            f"{BIASED}give time= the planned visit.*dropout=",
            BINOMIAL | {"data": binary_cohort(0.3)} | time,
            PLANNED | WEIGHTED,
        )
        for time in ({}, {"time": OMIT})
    ),
    Advice(f"{BIASED}Use refine=True", MIXED | {"data": cohort, "refine": False}, {"refine": True}),
    Advice("If the rows are visits, give time=", {"data": cohort, "time": OMIT, "formula": "y ~ group"}, {"time": "t"}),
]

# Warnings and notes on a fit

SITES = {"groups": ["site", "id"]}
SITE_TERM = r"robust_mixedlm with \(1 \| site\) \+ \(1 \| site:id\) in the formula and no groups"
WITH_SITE_TERM = AS_MIXED | {"formula": "y ~ t + group + (1 | site) + (1 | site:id)", "groups": OMIT}
curved = changed(simulated(40, 6), y=lambda d: (1 + 0.1 * noise(d)[d.subject]) * np.exp(0.6 * d.t) + 0.1 * d.y)
curved_and_leaving = changed(
    simulated(80, 6, dropout=0.3), y=lambda d: (1 + 0.1 * noise(d)[d.subject]) * np.exp(0.6 * d.t) + 0.1 * d.y
)
widening = changed(simulated(80), y=lambda d: d.y + 2.5 * d.t * noise(d))
from_baseline = changed(trial, y=lambda d: d.y - d.groupby("subject").y.transform("first"))
rare_events = simulated(300, family="binomial", params=(-3, 0, 0, 0, 0.8))
# One value is far out for its subject, and ordinary for the sample.
hidden_outlier = changed(
    simulated(40, 5, correlation=0.98, dropout=0.2),
    y=lambda d: d.y.mask(d.index == (d.y - d["mean"]).abs().idxmin(), d.y + 1.3),
)


def schools():
    """The larger schools have the better pupils."""
    subject = np.repeat(np.arange(200), 1 + np.arange(200) // 4)
    data = pd.DataFrame({"subject": subject})
    return data.assign(y=subject / 100 + noise(data))


def giants():
    subject = np.append(np.arange(40), np.repeat([40, 41], 60))
    return pd.DataFrame({"subject": subject, "group": subject % 2, "t": 0}).assign(y=noise)


def recurrent_events():
    """Every row of a subject but its last is an event."""
    generator = np.random.default_rng(1)
    subject = np.repeat(np.arange(130), generator.geometric(0.62, 130))
    data = pd.DataFrame({"subject": subject, "y": 1 * (np.diff(subject, append=-1) == 0), "group": subject % 2})
    return data.assign(t=data.groupby("subject").cumcount(), age=generator.normal(size=130)[subject])


def zero_inflated(quantile):
    return lambda u, mean: np.where(u < 0.3, 0, quantile(np.maximum(u - 0.3, 1e-9) / 0.7, mean / 0.7))


def negative_binomial(alpha):
    return lambda u, mean: stats.nbinom.ppf(u, 1 / alpha, 1 / (1 + alpha * mean))


def misfit(remedy, call, *families):
    """The responses do not follow the family. Least squares is always recommended too."""
    says = f"do not follow.* Use {remedy}.*norm='least_squares'"
    return Advice(says, {"formula": "y ~ group"} | call, *families, GEE | LEAST_SQUARES)


CAUTIONS = [
    *(
        Advice("Raise maxiter", {"function": name, "fit": {"maxiter": 1}}, {"fit": {}})
        for name in ("robust_gee", "el_gee")
    ),
    Advice(
        "use robust_gee with cov_struct='independence'",
        BINOMIAL | EXCHANGEABLE | {"data": recurrent_events, "formula": "y ~ group + age + t"},
        {"cov_struct": "independence"},
    ),
    *(
        Advice(
            f"alike.*robust_gee with groups='site' and cov_struct='exchangeable', or {SITE_TERM}",
            call | SITES | {"data": multicentre},
            GEE | EXCHANGEABLE | {"groups": "site"},
            WITH_SITE_TERM,
        )
        for call in (AR1, EL)
    ),
    *(
        Advice(f"alike.*use {SITE_TERM}", MIXED | call | {"data": multicentre}, WITH_SITE_TERM)
        for call in (SITES, {"formula": "y ~ t + group + (1 | site:id)", "groups": OMIT})
    ),
    Advice(
        r"alike.*add C\(site\) to the formula\. To make",
        SITES | {"data": lambda: multicentre(12, by_site=False)},
        {"formula": "y ~ t + group + C(site)"},
        EXCHANGEABLE | {"groups": "site"},
    ),
    Advice(
        "alike.*groups='site', cov_struct='independence', and this fit's dropout_weights as weights",
        SITES | {"data": lambda: multicentre(dropout=0.3), "dropout": "y"},
        then(lambda r: smf.robust_gee("y ~ t", "site", r.model.data.frame, weights=r.dropout_weights).fit()),
        remains=True,
    ),
    *(
        Advice(says, call | {"data": data}, {"formula": "y ~ C(t)"}, GEE | {"cov_struct": "independence"})
        for says, data, call in (
            ("Add the missing terms, or use robust_gee with cov_struct='independence'", curved, EL),
            (
                "Add any missing terms.*cov_struct='independence' only if",
                curved_and_leaving,
                LEAST_SQUARES | {"cov_struct": "cholesky"},
            ),
        )
    ),
    Advice(
        "number of rows may be related to its responses.*robust_gee with cov_struct='independence' describes",
        MIXED | {"data": schools, "formula": "y ~ 1", "time": OMIT},
        GEE | {"cov_struct": "independence"},
    ),
    Advice(
        "Give other start_params",
        {"data": counts, "family": "poisson", "fit": {"start_params": [-40, 0, 0]}},
        {"fit": {"start_params": [1, 0, 0]}},
    ),
    Advice(
        "use robust_gee with cov_struct='independence', or raise maxiter",
        LEAST_SQUARES | AR1 | {"data": curved, "fit": {"maxiter": 3}},
        {"cov_struct": "independence"},
        {"fit": {}},
    ),
    Advice("Use cov_struct='exchangeable', which gives", {"data": giants, "formula": "y ~ group"}, EXCHANGEABLE),
    Advice(
        "robust_gee: with freq_weights=.*dropout=.*cov_struct='independence'",
        RANK | EXCHANGEABLE | {"data": changed(leaving, n=lambda d: 1 + d.t % 2), "weights": "n"},
        GEE | {"weights": OMIT, "freq_weights": "n"},
        GEE | {"weights": OMIT, "dropout": "y"},
        GEE | {"cov_struct": "independence"},
    ),
    *(
        Advice(
            "Leave those rows out with subset=",
            call | {"data": from_baseline, "formula": "y ~ C(t)"},
            {"subset": Of(lambda d: d.t > 0)},
        )
        for call in (GEE, EL)
    ),
    *(
        Advice(
            r"plot_profiles\(\).*Or use robust_gee with norm='huber' and residuals='marginal'",
            call | {"data": simulated(60, outliers=0.4, outlier_size=30)},
            GEE | {"norm": "huber"},
        )
        for call in (TRIMMED, CONDITIONAL)
    ),
    Advice(
        "rarer outcome.*norm='huber', or with 'least_squares'",
        BINOMIAL | {"data": rare_events, "formula": "y ~ x", "norm": "tukey"},
        {"norm": "huber"},
        LEAST_SQUARES,
    ),
    Advice(
        "rarer outcome itself for an outlier. Use robust_gee with norm='least_squares'",
        BINOMIAL | {"data": simulated(1500, family="binomial", params=(-6, 0, 0, 0, 0.8)), "formula": "y ~ x"},
        LEAST_SQUARES,
    ),
    *(
        Advice(
            f"wide ones[^.]*. Use {words}scale_by='visit'", call | {"data": widening}, remedy | {"scale_by": "visit"}
        )
        for words, call, remedy in (
            ("", GEE, {}),
            ("", RANK, {}),
            ("", CONDITIONAL, {}),
            ("", MIXED, {}),
            ("robust_gee with ", TRIMMED, GEE),
        )
    ),
    *(
        Advice(
            "residuals='conditional', its default norm and a working correlation; or robust_mixedlm",
            call | {"data": hidden_outlier, "formula": "y ~ t + group + x"},
            CONDITIONAL | EXCHANGEABLE | {"norm": OMIT},
            AS_MIXED,
        )
        for call in (RANK, {"norm": "tukey"}, CONDITIONAL | LEAST_SQUARES)
    ),
    Advice(
        "cov_struct='cholesky' in place of dropout=; or robust_mixedlm",
        {"data": hidden_outlier, "formula": "y ~ t + group + x", "dropout": "y"},
        CHOLESKY,
        AS_MIXED,
    ),
    Advice(
        r"Check it with robust_gee\(norm='least_squares'\)",
        RANK | {"data": changed(simulated(treated=0.2, params=(0,) * 5), y=lambda d: d.y * (1 + 4 * d.group))},
        GEE | LEAST_SQUARES,
    ),
    *(
        Advice(
            "robust_gee with a count or binomial family, or with norm='least_squares'",
            call | {"data": simulated(family="poisson", params=(-1, 0, 0, 0, 0))},
            GEE | {"family": "poisson"},
            GEE | LEAST_SQUARES,
        )
        for call in (GEE, RANK)
    ),
    *(
        Advice(
            r"with outliers\(\).*let the spread differ with scale_by.*combined_test\(\)",
            call | {"data": flares},
            then(lambda r: r.outliers()),
            GEE | {"scale_by": "visit"},
            then(lambda r: r.combined_test("group = 0")),
            remains=True,
        )
        for call in (GEE, TRIMMED, CONDITIONAL | EXCHANGEABLE)
    ),
    Advice(
        "keep every subject with downweight='rows'",
        CONDITIONAL | EXCHANGEABLE | {"data": changed(simulated(100), y=lambda d: d.y + 10 * (d.subject < 12))},
        {"downweight": "rows"},
    ),
    misfit(
        "family='negative_binomial'",
        {"data": drawn(negative_binomial(0.4)), "family": "poisson"},
        {"family": "negative_binomial"},
    ),
    misfit(
        "robust_gee with family='negative_binomial'",
        TRIMMED | {"data": drawn(negative_binomial(0.4)), "family": "poisson"},
        GEE | {"family": "negative_binomial"},
    ),
    misfit(
        "family='negative_binomial', which estimates alpha",
        {"data": drawn(negative_binomial(3)), "family": sm.families.NegativeBinomial(alpha=1)},
        {"family": "negative_binomial"},
    ),
    misfit(
        "family='binomial' for counts out of a known total, or else family='gaussian' with link='log'",
        {"data": drawn(lambda u, mean: stats.binom.ppf(u, 10, mean / 10), 300), "family": "poisson"},
        BINOMIAL | {"formula": "y + I(10 - y) ~ group"},
        {"family": "gaussian", "link": "log"},
    ),
    misfit(
        "family='gaussian' on the log of the response",
        {"data": drawn(lambda u, mean: mean * (1 + np.exp(special.ndtri(u))), 300), "family": "gamma", "link": "log"},
        {"family": "gaussian", "link": OMIT, "formula": "np.log(y) ~ group"},
    ),
    misfit(
        "robust_gee with family='gaussian' with link='log' and scale_by='mean'",
        TRIMMED
        | {"data": drawn(lambda u, mean: mean * stats.beta.ppf(u, 2, 1), 300), "family": "gamma", "link": "log"},
        GEE | {"family": "gaussian", "scale_by": "mean"},
    ),
    misfit(
        "family='tweedie', which estimates the power",
        {
            "data": simulated(150, family="tweedie", power=1.2, dispersion=4),
            "family": sm.families.Tweedie(var_power=1.9),
        },
        {"family": "tweedie"},
    ),
    misfit(
        "two fits, family='binomial' for whether the response is positive and family='gamma'",
        {"data": drawn(zero_inflated(lambda u, mean: mean * stats.gamma.ppf(u, 10) / 10)), "family": "tweedie"},
        BINOMIAL | {"formula": "I(y > 0) ~ group"},
        {"family": "gamma", "link": "log", "subset": Of(lambda d: d.y > 0)},
    ),
    misfit(
        "family='beta_binomial'",
        BINOMIAL | TRIALS | {"data": simulated(150, family="beta_binomial", trials=30, params=(-2, 0, 0.5, 0, 0))},
        {"family": "beta_binomial"},
    ),
    misfit(
        "family='fractional' on the proportions",
        BINOMIAL
        | {
            "data": drawn(lambda u, mean: np.rint(mean / 2 + 0.6 * special.ndtri(u)), 300),
            "formula": "y + I(20 - y) ~ group",
        },
        {"family": "fractional", "formula": "I(y / 20) ~ group"},
    ),
]
