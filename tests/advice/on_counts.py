"""Advice from the conditional fit for counts and amounts."""

import numpy as np
import statsmodels.api as sm

import robustgee as rg
from advice.calls import AR1, CONDITIONAL, EXCHANGEABLE, GEE, LEAST_SQUARES, MIXED, OMIT, Advice, assign, then
from advice.studies import changed, counts, noise, simulated


def rates(dispersion=0.0, drift=0.0, shape=4):
    """Counts about gamma levels. The rows have this further dispersion, and the subjects' slopes this deviation."""

    def draw(data):
        generator = np.random.default_rng(0)
        subject = data.subject.to_numpy() - 1
        means = 20 * generator.gamma(shape, 1 / shape, 150)[subject]
        means *= np.exp(drift * generator.normal(size=150)[subject] * (data.t - data.t.mean()))
        if dispersion:
            means *= generator.gamma(1 / dispersion, dispersion, len(data))
        return generator.poisson(means)

    return changed(simulated(150, 5), y=draw)


def rows(data):
    return data.groupby("subject").cumcount()


def from_arrays(data):
    exog = sm.add_constant(data[["t"]]).to_numpy()
    model = rg.RobustGEE(data.y.to_numpy(), exog, data.subject.to_numpy(), family="poisson", residuals="conditional")
    return model.fit().predict(exog[:4], random_effects=True)


POISSON = CONDITIONAL | EXCHANGEABLE | {"family": "poisson", "data": rates()}
NEGATIVE_BINOMIAL = POISSON | {"family": "negative_binomial"}
MARGINAL_TWEEDIE = GEE | {"family": "tweedie"}
WIDER_AT_HIGH_MEANS = assign(y=lambda d: np.rint(np.exp(4 + d.t / 2 + (0.1 + d.t / 10) * noise(d))))

CONDITIONAL_COUNTS = [
    Advice(
        "no event at all.*Use downweight='rows' to keep them, or norm='least_squares'",
        POISSON | assign(y=lambda d: d.y * (d.subject % 5 > 0)),
        {"downweight": "rows"},
        LEAST_SQUARES,
        remains=True,
    ),
    Advice(
        "use robust_mixedlm with a family",
        NEGATIVE_BINOMIAL | {"data": rates(drift=0.25)},
        MIXED | {"formula": "y ~ t + group + (t | subject)", "cov_struct": OMIT},
    ),
    Advice(
        "Use family='negative_binomial', which estimates",
        POISSON | {"data": rates(dispersion=0.1)},
        {"family": "negative_binomial"},
    ),
    Advice(
        "too many zeros.*Use family='tweedie' with residuals='marginal'",
        NEGATIVE_BINOMIAL | assign(y=lambda d: d.y * (noise(d) > -0.7)),
        MARGINAL_TWEEDIE,
        LEAST_SQUARES,
    ),
    Advice(
        "so many zeros.*use norm='least_squares'",
        NEGATIVE_BINOMIAL | assign(y=lambda d: d.y * (d.subject > 3), subject=lambda d: (d.subject - 1) // 4, t=rows),
        LEAST_SQUARES,
    ),
    Advice("their spread grows faster", NEGATIVE_BINOMIAL | WIDER_AT_HIGH_MEANS, LEAST_SQUARES),
    Advice(
        "their spread grows more slowly.*Use family='tweedie'",
        POISSON | {"family": "gamma", "link": "log", "data": rates(shape=1)} | assign(y=lambda d: d.y + 0.5),
        MARGINAL_TWEEDIE,
        LEAST_SQUARES,
    ),
    Advice(
        "too large or too small. Rescale the response",
        POISSON | {"family": "gamma", "link": "log"} | assign(y=lambda d: (d.y + 1) * 1e60),
        assign(y=lambda d: d.y + 1),
    ),
    Advice("Give link='log', or use residuals='marginal'", POISSON | {"link": "identity"}, {"link": "log"}, GEE),
    Advice("takes cov_struct='exchangeable' or 'independence'", POISSON | AR1, EXCHANGEABLE, GEE),
    Advice("Leave norm out, use 'tukey' or 'hampel'", POISSON | {"norm": "huber"}, {"norm": OMIT}, {"norm": "tukey"}),
    Advice(
        "For counts over unequal periods, give exposure",
        POISSON | assign(weeks=lambda d: 1 + d.t) | {"weights": "weeks"},
        {"weights": OMIT, "exposure": "weeks"},
        GEE,
    ),
    Advice("is always 0 or 1.*Use residuals='marginal'", POISSON | assign(y=lambda d: 1 * (d.y > 20)), GEE),
    Advice(
        "takes no dep_updates=.*cannot be held. Or use residuals='marginal'",
        POISSON | {"cov_struct": rg.cov_struct.Exchangeable(0.5), "fit": {"dep_updates": 0}},
        {"fit": {}},
        GEE,
    ),
    Advice("Fit with robust_gee, and pass a DataFrame", {"data": counts, "run": from_arrays}),
    Advice(
        "Leave which out, and take logs",
        POISSON | then(lambda r: r.get_prediction(which="linear", random_effects=True)),
        then(lambda r: np.log(r.get_prediction(random_effects=True).conf_int())),
    ),
]

LARGE_AND_WIDE = assign(y=lambda d: np.rint(np.exp(9 + 1.5 * noise(d))))
DAYS = assign(days=lambda d: 200 + 50 * d.t)
CONDITIONAL_COUNTS += [
    Advice("far more than Poisson counts do", POISSON | LARGE_AND_WIDE, {"family": "negative_binomial"}),
    Advice("give it as exposure=", POISSON | DAYS | {"offset": "days"}, {"offset": OMIT, "exposure": "days"}),
]
