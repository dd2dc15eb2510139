"""Counts, risks, costs, fractions and scores: bias, coverage, resistance, and the check of the family."""

import warnings

import numpy as np
import statsmodels.api as sm
from common import attempt, design, main, rate
from level import TRUTH, misses
from scipy import special, stats

import robustgee as rg

# The simulator's options, and the intercept.
FAMILIES = {
    "Gaussian": ({"family": "gaussian"}, 1.0),
    "Poisson, means near 4": ({"family": "poisson"}, 1.0),
    "Poisson, means near 0.5": ({"family": "poisson"}, -1.0),
    "Gamma, dispersion 0.5": ({"family": "gamma", "dispersion": 0.5}, 1.0),
    "Binary, means near 0.2": ({"family": "binomial"}, -2.0),
    "Negative binomial, alpha 0.5": ({"family": "negative_binomial", "dispersion": 0.5}, 0.0),
    "Inverse Gaussian, dispersion 0.1": ({"family": "inverse_gaussian", "dispersion": 0.1}, 0.0),
    "Tweedie, power 1.5, 15% zeros": ({"family": "tweedie", "dispersion": 2}, 1.0),
    "Tweedie, power 1.3, 45% zeros": ({"family": "tweedie", "dispersion": 5, "power": 1.3}, 1.0),
    "Fractional, dispersion 0.2": ({"family": "fractional", "dispersion": 0.2}, -1.5),
    "Beta-binomial, 10 trials, correlation 0.2": ({"family": "beta_binomial", "dispersion": 0.2}, -1.5),
}
LOGGED = ("gamma", "inverse_gaussian")


def _draw(seed, name, subjects=200, **more):
    """The data, the true coefficients, and the options of the right model."""
    options, intercept = FAMILIES[name]
    truth, family = np.array([intercept, *TRUTH[1:]]), options["family"]
    data = rg.datasets.simulate(subjects, 5, params=truth, seed=seed, **options, **more)
    model = {"family": family, "link": "log" if family in LOGGED else None, "cov_struct": "exchangeable"}
    return data, truth, model | ({"weights": np.full(len(data), 10)} if family == "beta_binomial" else {})


def _warned(fit):
    """The results, and whether they doubted the family."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = attempt(fit)
    return results, any("do not follow" in str(each.message) for each in caught)


def _outcome(fit, truth):
    results, warned = _warned(fit)
    errors = np.full(len(truth), np.nan) if results is None else results.params - truth
    return {"error": errors, "missed": misses(results, truth), "warned": warned}


def _summary(runs):
    errors, covered = np.stack(runs.error), 100 * (1 - np.nanmean(np.stack(runs.missed), axis=0))
    return {
        "Largest bias, SD": f"{np.abs(np.nanmean(errors, axis=0) / np.nanstd(errors, axis=0)).max():.2f}",
        "Coverage, %": f"{covered.min():.1f} to {covered.max():.1f}",
        "Failed": np.isnan(errors[:, 0]).sum(),
    }


ESTIMATORS = {"Huber": (rg.RobustGEE, {}), "Tukey": (rg.RobustGEE, {"norm": "tukey"}), "Trimmed": (rg.TrimmedGEE, {})}


def _one_family(seed, name, estimator, outliers=0.0):
    (data, truth, options), (model, own) = _draw(seed, name, outliers=outliers), ESTIMATORS[estimator]
    return _outcome(lambda: model(*design(data), **options, **own).fit(), truth)


def families(bench):
    rows = []
    for name, (options, _) in FAMILIES.items():
        others = {"gaussian": ["Trimmed"], "poisson": ["Trimmed"], "gamma": ["Trimmed"], "tweedie": ["Tukey"]}
        for estimator in ["Huber", *others.get(options["family"], [])]:
            runs = bench.repeat(_one_family, 2000, name, name=name, estimator=estimator)
            row = {"Family": name, "Estimator": estimator} | _summary(runs)
            if options["family"] not in ("gaussian", "binomial"):
                wild = bench.repeat(_one_family, 400, name, name=name, estimator=estimator, outliers=0.05)
                row |= {"Doubted, %": 100 * runs.warned.mean(), "With 5% outliers": 100 * wild.warned.mean()}
            rows.append(row)
    bench.table("level_families", rows)


def _one_risk(seed, link, estimator):
    generator = np.random.default_rng(seed)
    frame = rg.datasets.simulate(200, 5, params=(0,) * 5, seed=generator).assign(x=generator.uniform(-1, 1, 1000))
    latent, exog, subject, t = design(frame)
    truth = np.array([-2.5, 0.1, 0.8, 0, 0.5] if link == "log" else [0.15, 0.02, 0.2, 0, 0.08])
    events = 1.0 * (special.ndtr(latent) < (np.exp(exog @ truth) if link == "log" else exog @ truth))
    (model, own), family = ESTIMATORS[estimator], "poisson" if link == "log" else "binomial"
    return _outcome(lambda: model(events, exog, subject, t, family, "exchangeable", link=link, **own).fit(), truth)


def risks(bench):
    cells = {
        "Risk ratio, Huber": ("log", "Huber"),
        "Risk ratio, trimmed": ("log", "Trimmed"),
        "Risk difference, Huber": ("identity", "Huber"),
    }
    rows = [
        {"Fit": title} | _summary(bench.repeat(_one_risk, 1000, title, link=link, estimator=estimator))
        for title, (link, estimator) in cells.items()
    ]
    bench.table("level_risks", rows)


def _one_cost(seed, name, share):
    data, truth, options = _draw(seed, name)
    data["y"] = data.y.mask(np.random.default_rng([*seed, 1]).random(len(data)) < share, 50 * data["mean"])
    fits = {
        norm: attempt(lambda norm=norm: rg.RobustGEE(*design(data), norm=norm, **options).fit("robust"))
        for norm in ("least_squares", "huber", "tukey")
    }
    return {norm: np.full(5, np.nan) if fit is None else (fit.params - truth) ** 2 for norm, fit in fits.items()}


def costs(bench):
    rows = []
    for name in (name for name in FAMILIES if name.startswith("Tweedie")):
        clean, wild = (bench.repeat(_one_cost, 300, name, name=name, share=share) for share in (0, 0.05))
        unit = np.nanmean(np.stack(clean["least_squares"]), axis=0)
        row = {"Costs": name}
        for norm in clean:
            ratios = (np.mean(np.nanmean(np.stack(runs[norm]), axis=0) / unit) for runs in (clean, wild))
            row[norm.replace("_", " ").capitalize()] = "{:.2f} / {:.2f}".format(*ratios)
        rows.append(row | {"Failed": sum(np.isnan(np.stack(wild[norm])[:, 0]).sum() for norm in wild)})
    bench.table("costs", rows)


def _inflated(share, quantile):
    return lambda u, mean: np.where(
        u < share, 0, quantile(np.clip((u - share) / (1 - share), 1e-12, 1), mean / (1 - share))
    )


def _negative_binomial(alpha):
    return lambda u, mean: stats.nbinom.ppf(u, 1 / alpha, 1 / (1 + alpha * mean))


# The true quantile function, the intercept, and the family that is fitted.
MISFITS = {
    "Alpha 3, fitted as 1": (_negative_binomial(3), 1.0, sm.families.NegativeBinomial(alpha=1)),
    "Alpha 0.3, fitted as Poisson": (_negative_binomial(0.3), 1.0, "poisson"),
    "Binomial counts out of 8, fitted as Poisson": (lambda u, mean: stats.binom.ppf(u, 8, mean / 8), 0.9, "poisson"),
    "Rounded normal counts near 20, fitted as Poisson": (
        lambda u, mean: np.rint(mean + np.sqrt(mean / 2) * special.ndtri(u)),
        2.7,
        "poisson",
    ),
    "Poisson near 1 with 30% more zeros": (_inflated(0.3, stats.poisson.ppf), -0.3, "poisson"),
    "Poisson near 6 with 15% more zeros": (_inflated(0.15, stats.poisson.ppf), 1.5, "poisson"),
    "Negative binomial with 30% more zeros": (_inflated(0.3, _negative_binomial(0.2)), 1.5, "negative_binomial"),
    "Fractions with 25% zeros": (
        _inflated(0.25, lambda u, mean: special.betaincinv(20 * mean, 20 * (1 - mean), u)),
        -1.0,
        "fractional",
    ),
    "Log-normal, fitted as gamma": (
        lambda u, mean: mean * np.exp(special.ndtri(u) - 0.5),
        1.0,
        sm.families.Gamma(sm.families.links.Log()),
    ),
}


def _one_misfit(seed, name):
    (quantile, intercept, family), generator = MISFITS[name], np.random.default_rng(seed)
    frame = rg.datasets.simulate(200, 5, params=(0,) * 5, seed=generator).assign(x=generator.uniform(-1, 1, 1000))
    (latent, exog, subject, t), truth = design(frame), np.array([intercept, 0.05, 0.3, 0, 0.2])
    y = quantile(special.ndtr(latent), (special.expit if family == "fractional" else np.exp)(exog @ truth))
    return _outcome(lambda: rg.RobustGEE(y, exog, subject, t, family, "exchangeable").fit(), truth)


def misfits(bench):
    rows = []
    for name in MISFITS:
        runs = bench.repeat(_one_misfit, 300, name, name=name)
        bias = _summary(runs)["Largest bias, SD"]
        rows.append({"Responses": name, "Largest bias, SD": bias, "Doubted, %": 100 * runs.warned.mean()})
    bench.table("misfits", rows)


def _one_score(seed, points, subjects, working):
    """The latent standard deviation is a sixth of the scale's length, and at least 0.8 points."""
    found, spread = {}, max((points - 1) / 6, 0.8)
    for shift in (0, 0.3):
        params = ((points - 1) / 2, 0, shift, 0, 0)
        data = rg.datasets.simulate(subjects, 4, params=params, dispersion=spread**2, points=points, seed=seed)
        y, exog, subject, t = design(data)
        for ties in ("auto", "exact") if working == "independence" else ("auto",):
            fit = attempt(
                lambda ties=ties, data=(y, exog[:, :3], subject, t): rg.RankGEE(
                    *data, cov_struct=working, ties=ties
                ).fit()
            )
            found[ties, shift, "t"], found[ties, shift, "group"] = misses(fit, np.array(params[:3]))[1:]
    return found


def scores(bench):
    rows = []
    for points in (5, 7, 11, 31):
        for subjects in (80, 400):
            row = {"Points": points, "Subjects": subjects}
            for working in ("independence", "exchangeable", "ar1"):
                cell = {"points": points, "subjects": subjects, "working": working}
                runs = bench.repeat(_one_score, 1000, f"scores {points} {subjects}", **cell)
                for ties in dict.fromkeys(column[0] for column in runs):
                    title = working if ties == "auto" else 'ties="exact"'
                    row[title] = rate(runs[[(ties, 0, "group"), (ties, 0, "t"), (ties, 0.3, "group")]])
            rows.append(row)
    bench.table("level_ties", rows)


BINARY_FITS = {"Classical": {"norm": "least_squares"}, "Huber": {}, "Huber and Mallows": {"leverage": "mallows"}}


def _one_binary(seed, slope, flipped=0.0, far=0.0):
    """The squared errors of each fit. Some responses are ``flipped``, or some values of x are recorded ``far`` off."""
    generator = np.random.default_rng(seed)
    truth = np.array([-1, 0.1, 0.5, 0, slope])
    y, exog, subject, t = design(rg.datasets.simulate(150, 4, family="binomial", params=truth, seed=generator))
    y = np.where(generator.random(len(y)) < flipped, 1 - y, y)
    exog[:, -1] += 6 * (generator.random(len(y)) < far)
    models = {
        name: rg.RobustGEE(y, exog, subject, t, family="binomial", cov_struct="exchangeable", **options)
        for name, options in BINARY_FITS.items()
    }
    fits = {name: attempt(model.fit) for name, model in models.items()}
    return {name: np.full(5, np.nan) if fit is None else (fit.params - truth) ** 2 for name, fit in fits.items()}


def binary(bench):
    kinds = {"Clean": {}, "2% of responses flipped": {"flipped": 0.02}, "2% of x off by 6": {"far": 0.02}}
    rows = []
    for slope in (0.3, 2.0):
        runs = {kind: bench.repeat(_one_binary, 500, "binary", slope=slope, **kinds[kind]) for kind in kinds}
        clean = np.nanmean(np.stack(runs["Clean"]["Classical"]), axis=0)
        for kind, found in runs.items():
            errors = {name: np.mean(np.nanmean(np.stack(found[name]), axis=0) / clean) for name in BINARY_FITS}
            rows.append({"Slope of x": str(slope), "Data": kind} | errors)
    bench.table("binary", rows, digits=2)


if __name__ == "__main__":
    main(__doc__, [families, risks, binary, costs, misfits, scores])
