"""Advice on estimators, norms, families and working structures that do not suit each other or the data."""

import numpy as np
import statsmodels.api as sm

import robustgee as rg
from advice.calls import (
    AR1,
    AS_MIXED,
    BINOMIAL,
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
    assign,
    then,
    with_variance,
)
from advice.studies import (
    changed,
    cohort,
    costs_with_zeros,
    counts,
    events,
    irregular,
    leaving,
    long_series,
    noise,
    simulated,
    successes,
    trial,
)

# Estimators, norms and families that do not suit each other

custom_poisson = with_variance(sm.families.Poisson(), sm.families.varfuncs.mu_squared)
rounded = changed(simulated(60), y=lambda d: d.y.round())
out_of_seven = changed(trial, n=7, k=lambda d: np.random.default_rng(0).binomial(7, 0.4, len(d)))

ESTIMATORS_AND_FAMILIES = [
    *(
        Advice(
            "Use robust_gee with family='binomial' and its default norm and residuals",
            call | {"data": events},
            GEE | BINOMIAL | {"norm": OMIT},
        )
        for call in (RANK, TRIMMED, EL, GROWTH, CONDITIONAL, MIXED, BINOMIAL | {"norm": "wilcoxon"})
    ),
    Advice(
        r"family='binomial'.*write 'I\(y == 1\) ~",
        RANK | {"data": changed(events, y=lambda d: 2 * d.y - 1)},
        GEE | BINOMIAL | {"formula": "I(y == 1) ~ t"},
    ),
    Advice(
        r"write 'I\(y > 0.5\) ~",
        BINOMIAL | {"data": changed(events, y=lambda d: (5 * d.y - 1) / 3)},
        {"formula": "I(y > 0.5) ~ t"},
    ),
    Advice(
        r"Write 'I\(y == 2\) ~.*family='binomial': with link='identity'.*family='poisson'",
        {"data": changed(events, y=lambda d: d.y + 1)},
        *(
            {"formula": "I(y == 2) ~ t + group"} | family
            for family in (BINOMIAL, BINOMIAL | {"link": "identity"}, {"family": "poisson"})
        ),
    ),
    *(
        Advice(
            "use robust_gee with its default norm|Use robust_gee with its default norm",
            {"data": data, "family": family, "norm": "wilcoxon"},
            {"norm": OMIT},
        )
        for data, family in ((counts, "poisson"), (costs_with_zeros, "tweedie"))
    ),
    Advice(
        "Use 'wilcoxon' or 'normal_scores', or fit with robust_gee",
        RANK | {"norm": "huber"},
        {"norm": "wilcoxon"},
        {"norm": "normal_scores"},
        GEE,
    ),
    Advice(
        "Use rank_gee, or RankGEE for arrays",
        MIXED | {"norm": "wilcoxon"},
        RANK,
        {"run": lambda d: rg.RankGEE(d.y, d[["t"]], d.subject, norm="wilcoxon").fit()},
    ),
    Advice("For ties='spread', use leverage='gr'", RANK | {"leverage": "hbr", "ties": "spread"}, {"leverage": "gr"}),
    Advice(
        "no weights. Use leverage='gr'",
        RANK | {"leverage": "hbr", "weights": Of(lambda d: 1 + d.t)},
        {"leverage": "gr"},
    ),
    *(
        Advice(says, RANK | {"data": data, "leverage": "hbr"}, {"leverage": "gr"}, TRIMMED | {"leverage": OMIT})
        for says, data in (
            ("cannot spread them: use leverage='gr', or trimmed_gee", rounded),
            ("Use trimmed_gee, which also resists bad leverage points, or leverage='gr'", simulated(5001)),
        )
    ),
    Advice(
        "With Poisson, use 'huber', 'tukey' or 'hampel'",
        {"data": counts, "family": "poisson", "norm": "median"},
        *({"norm": norm} for norm in ("huber", "tukey", "hampel")),
    ),
    Advice("scale_by needs the Gaussian", {"data": counts, "family": "poisson", "scale_by": "visit"}, {"family": OMIT}),
    Advice(
        "Leave it out, or use 'huber', 'tukey', 'hampel' or 'least_squares'.*residuals='marginal'",
        CONDITIONAL | {"norm": "median"},
        *({"norm": norm} for norm in (OMIT, "huber", "tukey", "hampel", "least_squares")),
        GEE,
    ),
    Advice(
        "takes no leverage=, so leave that out.*Or use residuals='marginal'",
        CONDITIONAL | {"leverage": "mallows"},
        {"leverage": OMIT},
        GEE,
    ),
    Advice(
        "dep_updates can only be 0. Leave it out, or use residuals='marginal'",
        CONDITIONAL | AR1 | {"fit": {"dep_updates": 1}},
        {"fit": {}},
        GEE,
    ),
    Advice(
        "under the log link. Use residuals='marginal'",
        CONDITIONAL | {"data": costs_with_zeros, "family": "tweedie"},
        GEE,
    ),
    Advice(
        "constant within subjects, or use robust_gee with residuals='marginal'",
        CONDITIONAL
        | EXCHANGEABLE
        | {"formula": "y ~ group"}
        | assign(y=lambda d: d.groupby("subject").y.transform("mean")),
        GEE,
    ),
    Advice("keep is the share", TRIMMED | {"keep": 0.2}, {"keep": 0.5}),
    Advice("Report the default, refine=True", TRIMMED | {"refine": False}, {"refine": True}),
    Advice(
        "no dropout weights. Use refine=True",
        TRIMMED | {"data": leaving, "dropout": "y", "refine": False},
        {"refine": True},
    ),
    Advice(
        "raise keep, or use refine=True",
        TRIMMED
        | {"refine": False, "formula": "y ~ C(t)"}
        | assign(y=lambda d: d.y + 50 * (d.t == 3) * (-1) ** d.subject),
        {"keep": 0.9},
        {"refine": True},
    ),
    Advice(
        "removed a whole visit. Raise keep, or use refine=True",
        TRIMMED
        | {"refine": False, "cov_struct": "unstructured", "formula": "y ~ group"}
        | assign(y=lambda d: d.y + 50 * (d.t == 3) * (-1) ** d.subject),
        {"keep": 0.9},
        {"refine": True},
    ),
    Advice(
        "Use robust_gee with norm='tukey'",
        TRIMMED | {"data": costs_with_zeros, "family": "tweedie"},
        GEE | {"norm": "tukey"},
    ),
    *(
        Advice(
            "Use robust_gee,? with norm='least_squares'",
            call | {"data": counts, "family": custom_poisson},
            GEE | LEAST_SQUARES,
        )
        for call in (GEE, TRIMMED)
    ),
    *(
        advice
        for call in (EL, GROWTH)
        for advice in (
            Advice("no other cov_struct. Leave it out, or use robust_gee", call | AR1, {"cov_struct": OMIT}, GEE),
            Advice("identity link only. Use robust_gee", call | {"data": counts, "family": "poisson"}, GEE),
            Advice(
                "do not apply. Use robust_gee with cov_struct='cholesky'",
                call | {"fit": {"dep_updates": 1}},
                GEE | {"cov_struct": "cholesky"},
            ),
            Advice(
                "do not apply. Use robust_gee with cov_struct='cholesky'",
                call | {"fit": {"dep_updates": 0}},
                GEE | {"cov_struct": rg.cov_struct.Cholesky(np.eye(4))},
            ),
        )
    ),
    Advice("Use el_gee", GROWTH | {"data": simulated(18), "formula": "y ~ t * group + x"}, EL),
    Advice("at most 20 visits.*Use refine=True", EL | {"data": long_series(50, 21), "refine": False}, {"refine": True}),
    Advice("el_gee keeps those subjects' other rows", GROWTH | {"data": simulated(60, outliers=0.08)}, EL),
    Advice(
        "Transform the response, or use robust_gee",
        EL | {"data": simulated(100, family="gamma", dispersion=0.5, params=(1, 0, 0, 0, 0))},
        {"formula": "I(y ** (1 / 3)) ~ t + group"},
        GEE,
    ),
    Advice(
        "With another link, use offset",
        {"exposure": Of(lambda d: 1 + d.t)},
        {"exposure": OMIT, "offset": Of(lambda d: 1 + d.t)},
    ),
    Advice(
        "needs family='binomial' or 'beta_binomial'",
        TRIALS | {"data": successes},
        BINOMIAL,
        {"family": "beta_binomial"},
    ),
    Advice("Use another, such as 'log'", {"data": counts, "family": "poisson", "link": "logit"}, {"link": "log"}),
    *(
        Advice(
            "use robust_gee with family='tweedie'",
            call | {"data": costs_with_zeros, "family": "gamma"},
            GEE | {"family": "tweedie"},
        )
        for call in (GEE, RANK, TRIMMED)
    ),
    *(
        Advice(
            "model the counts and give exposure.*'tweedie'.*'fractional'.*norm='least_squares'",
            call | {"data": changed(counts, k=lambda d: d.y, days=40, y=lambda d: d.y / 40), "family": "poisson"},
            {"formula": "k ~ t + group", "exposure": "days"},
            GEE | {"family": "tweedie"},
            GEE | {"family": "fractional"},
            GEE | LEAST_SQUARES,
        )
        for call in (GEE, TRIMMED)
    ),
    Advice(
        "Use family='tweedie', which estimates it; or 'poisson'.*norm='least_squares'",
        {"data": counts, "family": sm.families.Tweedie(var_power=1)},
        {"family": "tweedie"},
        {"family": "poisson"},
        LEAST_SQUARES,
    ),
    Advice(
        "Divide percentages by 100",
        {"data": changed(successes, y=lambda d: 100 * d.y), "family": "fractional"},
        assign(y=lambda d: d.y / 100),
    ),
    Advice("For a response of 0 and 1 use family='binomial'", {"data": events, "family": "beta_binomial"}, BINOMIAL),
    Advice(
        "For counts, write 'successes \\+ failures", BINOMIAL | {"data": successes, "formula": "successes ~ t"}, TRIALS
    ),
    Advice(
        "'successes \\+ failures ~ ...', or give the trials as weights. With none, use family='fractional'",
        BINOMIAL | {"data": successes},
        TRIALS,
        {"weights": Of(lambda d: d.successes + d.failures)},
        {"family": "fractional"},
    ),
    Advice(
        r"Write 'I\(k\) \+ I\(n - k\) ~ ...', and leave out weights",
        BINOMIAL | {"data": out_of_seven, "formula": "k ~ t", "weights": "n"},
        {"formula": "I(k) + I(n - k) ~ t", "weights": OMIT},
    ),
    Advice(
        r"Write 'I\(\(y \* n\).round\(\)\) \+ I\(n - \(y \* n\).round\(\)\) ~",
        BINOMIAL | {"data": changed(out_of_seven, y=lambda d: (d.k / 7).round(2)), "weights": "n"},
        {"formula": "I((y * n).round()) + I(n - (y * n).round()) ~ t", "weights": OMIT},
    ),
    Advice(
        r"family='poisson'.*marginal_means\(..., over='observed'\).contrasts\(\).*'gaussian' with norm='least_squares'",
        BINOMIAL
        | {
            "data": simulated(60, family="binomial", params=(1.5, 0, 0, 0, 2)),
            "link": "log",
            "formula": "y ~ x + group",
        },
        {"family": "poisson"},
        {"link": "logit"} | then(lambda r: r.marginal_means("group", over="observed").contrasts()),
        {"family": "gaussian", "link": OMIT} | LEAST_SQUARES,
    ),
    Advice(
        "Use a link that respects the range, such as the log",
        {
            "data": simulated(family="poisson", params=(-1, 0, 0, 0, 1.5)),
            "family": "poisson",
            "link": "identity",
            "formula": "y ~ x",
        },
        {"link": "log"},
    ),
]

# Working structures and scales

# A line through these positive responses falls below zero.
exponential = changed(trial, y=lambda d: np.exp(d.x + noise(d) / 10))
halves = changed(trial, half=lambda d: d.t // 2)


class TooCorrelated(rg.cov_struct.WorkingStructure):
    """A user's structure whose estimate is no correlation."""

    def estimate(self, layout, scores, residuals):
        return self.with_values(dep_params=1.5)

    def working_matrix(self, layout, rows):
        visits = layout.visit[rows]
        return np.where(visits[:, :, None] == visits[:, None, :], 1, self.dep_params)

    def summary(self):
        return "Too correlated."


STRUCTURES = [
    Advice("Bound the estimate, or use another cov_struct", {"cov_struct": TooCorrelated()}, EXCHANGEABLE),
    *(
        Advice(
            "robust_mixedlm, which takes irregular times.*robust_gee with cov_struct='ar1' or 'exchangeable'. Or bin",
            call | {"data": data},
            AS_MIXED,
            PLANNED,
            GEE | AR1,
            GEE | EXCHANGEABLE,
        )
        for call, data in (
            ({"cov_struct": "cholesky"}, irregular),
            (CONDITIONAL | {"cov_struct": "cholesky"}, lambda: cohort(60, jitter=0.3)),
            (RANK | {"cov_struct": "unstructured"}, irregular),
            (EL, irregular),
            (GROWTH, irregular),
        )
    ),
    Advice(
        "robust_gee with cov_struct='exchangeable' or 'ar1' holds",
        EL | {"data": simulated(12)},
        GEE | EXCHANGEABLE,
        GEE | AR1,
    ),
    Advice(
        "Use 'ar1', or bin the times",
        {"data": irregular, "cov_struct": "stationary", "time": Of(lambda d: d.t**2)},
        AR1,
        PLANNED,
    ),
    Advice(
        r"Use Stationary\(max_lag\) or 'ar1'",
        {"data": long_series(3, 210), "cov_struct": "toeplitz"},
        {"cov_struct": rg.cov_struct.Stationary(2)},
        AR1,
    ),
    Advice(
        "Use cov_struct='exchangeable', 'nested' or 'ar1'",
        CONDITIONAL | {"data": long_series(3, 301), "cov_struct": "stationary", "formula": "y ~ t"},
        EXCHANGEABLE,
        {"cov_struct": "nested", "dep_data": Of(lambda d: d.t // 50)},
        AR1,
    ),
    *(
        Advice(
            "Use method='pooled'",
            {"data": data, "cov_struct": rg.cov_struct.Autoregressive(method="subject_median")},
            {"cov_struct": rg.cov_struct.Autoregressive(method="pooled")},
        )
        for data in (simulated(30, 2), long_series(3, 1001))
    ),
    Advice(
        "Transform the times and pass them as time=",
        {"cov_struct": sm.cov_struct.Autoregressive(dist_func=lambda a, b: abs(a**0.5 - b**0.5), grid=False)},
        AR1 | {"time": Of(lambda d: d.t**0.5)},
    ),
    Advice("cov_struct='nested' needs dep_data", {"data": halves, "cov_struct": "nested"}, {"dep_data": "half"}),
    Advice(
        "dep_data gives the levels of cov_struct='nested'",
        {"data": halves, "dep_data": "half"},
        {"cov_struct": "nested"},
    ),
    Advice(
        "List dep_data from outer to inner, without the subject",
        {"data": halves, "cov_struct": "nested", "dep_data": ["subject", "half"]},
        {"dep_data": ["half"]},
    ),
    Advice(
        r"cov_struct=robustgee.cov_struct.Exchangeable\(dep_params=0.5\)",
        EXCHANGEABLE | {"fit": {"dep_updates": 0}},
        {"cov_struct": rg.cov_struct.Exchangeable(dep_params=0.5)},
    ),
    *(
        Advice(
            "Use robust_gee with link='log', or scale_by='visit' if",
            call | {"data": exponential, "formula": "y ~ x", "scale_by": "mean"},
            {"scale_by": "visit"},
            GEE | {"link": "log"},
        )
        for call in (GEE, MIXED)
    ),
    Advice(
        "Bin the times, or use scale_by='mean'", {"data": irregular, "scale_by": "visit"}, PLANNED, {"scale_by": "mean"}
    ),
]

ESTIMATORS_AND_FAMILIES += [
    Advice("Write family='negative_binomial'", {"data": counts, "family": "nbinom2"}, {"family": "negative_binomial"}),
    Advice(
        "Write family='beta_binomial'",
        TRIALS | {"data": successes, "family": "quasibinomial"},
        {"family": "beta_binomial"},
    ),
    Advice("links.Cauchy", BINOMIAL | {"data": events, "link": "cauchit"}, {"link": sm.families.links.Cauchy()}),
]
STRUCTURES += [
    Advice(
        "Give time= the visit of each row, such as 't'",
        AR1 | {"time": OMIT, "edit": lambda d: d[noise(d) < 1]},
        {"time": "t"},
    ),
    Advice(
        "For that model, use robust_mmrm",
        LEAST_SQUARES | {"data": leaving, "cov_struct": "unstructured"},
        {"function": "robust_mmrm"},
    ),
]
