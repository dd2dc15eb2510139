"""Ordered responses: the level of the tests, the coverage of the intervals, efficiency, outliers and speed."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import FORMULA, attempt, main, rate
from scipy import stats

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._reporting.grid.grid import Grid

#: The columns of FORMULA. t and x vary within subjects, and group does not.
COLUMNS = ["t", "group", "t:group", "x"]
VISITS = 4
#: The correlation between any two of a subject's errors, on the normal scale.
CORRELATION = 0.7
#: The slopes, in standard deviations of the errors, with and without an effect of the group.
EFFECT = np.array([0.1, 0.3, 0.1, 0.3])
NO_EFFECT = np.array([0.1, 0.0, 0.0, 0.3])
LOG_NORMAL = "Log-normal, 30% under a limit"
RESPONSES = {"3 categories": 3, "5 categories": 5, "11 categories": 11, LOG_NORMAL: None}
_MEAN_ROWS = []


class Truth:
    """A cumulative model. Scores have logistic errors, and the log-normal response has normal ones."""

    def __init__(self, categories, slopes):
        self.categories = categories
        self.errors = stats.norm() if categories is None else stats.logistic()
        self.link = "probit" if categories is None else "logit"
        self.slopes = slopes * self.errors.std()
        # The predictor's mean, and the spread of the predictor plus the error relative to that of the error alone.
        predictor = _covariates(np.random.default_rng(0), 5000)[COLUMNS].to_numpy() @ self.slopes
        widening = np.sqrt(1 + predictor.var() / self.errors.var())
        # The categories are about equally common.
        shares = np.array([0.3]) if categories is None else np.arange(1, categories) / categories
        self.thresholds = predictor.mean() + widening * self.errors.ppf(shares)

    def draw(self, seed, subjects, wider=0.0):
        """A study. The second group's errors are ``wider`` by that share, which breaks the common slope."""
        generator = np.random.default_rng(seed)
        data = _covariates(generator, subjects)
        shared = generator.normal(size=subjects).repeat(VISITS)
        normal = np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * generator.normal(size=len(data))
        errors = self.errors.ppf(stats.norm.cdf(normal)) * (1 + wider * data.group.to_numpy())
        latent = data[COLUMNS].to_numpy() @ self.slopes + errors
        if self.categories is None:
            return data.assign(y=np.exp(np.maximum(latent, self.thresholds[0])))
        return data.assign(y=1.0 + np.searchsorted(self.thresholds, latent))

    @property
    def cut(self):
        """The value whose chance of being exceeded is estimated."""
        return 2.0 if self.categories is None else (self.categories + 1) // 2

    def figures(self, predictor):
        """The chance of exceeding the cut, the mean, and the median. That of a score is its mid-quantile."""
        if self.categories is None:
            limit = self.thresholds[0]
            mean = np.exp(limit) * stats.norm.cdf(limit - predictor)
            mean += np.exp(predictor + 0.5) * stats.norm.sf(limit - predictor - 1)
            return stats.norm.sf(np.log(self.cut) - predictor), mean, np.exp(predictor)
        below = np.concatenate([[0], self.errors.cdf(self.thresholds - predictor), [1]])
        values = np.arange(1, self.categories + 1)
        return 1 - below[self.cut], np.diff(below) @ values, np.interp(0.5, (below[:-1] + below[1:]) / 2, values)


def _covariates(generator, subjects):
    subject = np.arange(subjects).repeat(VISITS)
    t = np.tile(np.arange(float(VISITS)), subjects)
    group = subject % 2
    x = generator.normal(size=len(t))
    return pd.DataFrame({"subject": subject, "t": t, "group": group, "t:group": t * group, "x": x})


def _fit(data, structure, link="logit"):
    """The fit from arrays, which skips the formula's cost, or None if it fails."""
    arrays = (data.y.to_numpy(), data[COLUMNS].to_numpy(), data.subject.to_numpy(), data.t.to_numpy())
    return attempt(lambda: rg.RobustGEE(*arrays, "ordinal", structure, link=link).fit())


def _rejections(seed, truth, subjects, structure):
    return _tests(_fit(truth.draw(seed, subjects), structure, truth.link))


def _tests(results):
    """Whether the tests of group, of t:group, of both, and of the common slope reject."""
    if results is None:
        return dict.fromkeys(("group", "t:group", "both", "slopes"), np.nan)
    return {
        "group": np.asarray(results.pvalues)[1] < 0.05,
        "t:group": np.asarray(results.pvalues)[2] < 0.05,
        "both": results.wald_test(np.eye(4)[1:3]).pvalue < 0.05,
        "slopes": results.proportional_odds_test().pvalue < 0.05,
    }


def level(bench):
    rows = []
    for response, categories in RESPONSES.items():
        truth = Truth(categories, NO_EFFECT)
        for subjects, n_runs in ((10, 500), (20, 2000), (50, 1000)):
            row = {"Response": response, "Subjects": subjects}
            common_slope = []
            for structure in ("independence", "exchangeable"):
                title = f"{response[0]}{structure[0]}{subjects}"  # Only the first four characters choose the seeds.
                runs = bench.repeat(_rejections, n_runs, title, truth=truth, subjects=subjects, structure=structure)
                common_slope.append(runs.pop("slopes").rename(structure))
                row[structure.capitalize()] = rate(runs)
            rows.append(row | {"Proportional odds": rate(pd.concat(common_slope, axis=1))})
    bench.table("ordinal_level", rows)


def _with_options(seed, truth, subjects, cov_type=None, **options):
    data = truth.draw(seed, subjects)
    if "dropout" in options:
        # In one group, those with high scores leave. About a quarter of all subjects are lost.
        chance = stats.logistic.cdf(-3 + data.group * (0.7 * data.y - 0.8))
        leaves = pd.Series(np.random.default_rng([*seed, 1]).random(len(data)) < chance)
        data = data[leaves.groupby(data.subject).cumsum() - leaves == 0]
    model = rg.RobustGEE(data.y, data[COLUMNS], data.subject, data.t, "ordinal", **options)
    return _tests(attempt(lambda: model.fit(cov_type)))


def options(bench):
    cells = {
        "AR(1)": (30, {"cov_struct": "ar1"}),
        "Unstructured": (30, {"cov_struct": "unstructured"}),
        "Exchangeable, Mallows weights": (30, {"cov_struct": "exchangeable", "leverage": "mallows"}),
        "Exchangeable, model-based errors": (100, {"cov_struct": "exchangeable", "cov_type": "naive"}),
        "Exchangeable, dropout weights": (100, {"cov_struct": "exchangeable", "dropout": "y * group"}),
        "Exchangeable, log-normal response under the logit": (20, {"cov_struct": "exchangeable"}),
    }
    rows = []
    for name, (subjects, cell) in cells.items():
        truth = Truth(None if "log-normal" in name else 5, NO_EFFECT)
        runs = bench.repeat(_with_options, 800, f"{len(rows)} {name}", truth=truth, subjects=subjects, **cell)
        common_slope = rate(runs.pop("slopes").to_frame())
        rows.append({"Fit": name, "Subjects": subjects, "Tests": rate(runs), "Proportional odds": common_slope})
    bench.table("ordinal_options", rows)


def _covers(intervals, truth):
    lower, upper = np.asarray(intervals).T
    return (lower <= truth) & (truth <= upper)


def _mean_rows(grid, cells, change, evaluate=Grid.mean_rows):
    """The design's rows for the two means. They are the same in every run, and would take most of its time."""
    if not _MEAN_ROWS:
        _MEAN_ROWS.extend(evaluate(grid, cells, change))
    return _MEAN_ROWS


def _coverage(seed, truth):
    data = truth.draw(seed, 100)
    model = smf.robust_gee(FORMULA, "subject", data, family="ordinal", link=truth.link, cov_struct="exchangeable")
    results = model.fit()
    found = dict(zip(COLUMNS, _covers(results.conf_int().loc[COLUMNS], truth.slopes), strict=True))
    # Each group at the last visit, with x at 0.
    last = VISITS - 1
    expected = np.array([truth.figures(np.array([last, group, last * group, 0]) @ truth.slopes) for group in (0, 1)])
    wanted = {"Chances": {"above": truth.cut}, "Means": {}, "Medians": {"quantile": 0.5}}
    for (name, option), values in zip(wanted.items(), expected.T, strict=True):
        with mock.patch.object(Grid, "mean_rows", _mean_rows):
            table = results.marginal_means("group", at={"t": last, "x": 0}, **option)
        found[name, 0], found[name, 1] = _covers(table.conf_int(), values)
        found[name, "difference"] = _covers(table.contrasts().conf_int(), values[1] - values[0])[0]
    return found


def coverage(bench):
    rows = []
    for response, categories in RESPONSES.items():
        runs = bench.repeat(_coverage, 1200, response, truth=Truth(categories, EFFECT))
        row = {"Response": response, "Slopes": rate(runs[COLUMNS])}
        for name in ("Chances", "Means", "Medians"):
            row[name] = rate(runs[[column for column in runs if column[0] == name]])
        rows.append(row)
    bench.table("ordinal_coverage", rows)


def _estimates(seed, truth):
    data = truth.draw(seed, 100)
    # One response in twenty becomes the highest category, or a thousand times too large.
    is_wrong = np.random.default_rng([*seed, 1]).random(len(data)) < 0.05
    spoiled = data.assign(y=data.y.mask(is_wrong, truth.categories or 1000 * data.y))
    unequal = truth.draw(seed, 100, wider=1.0)
    return {
        "independence": _fit(data, "independence", truth.link).params[3],
        "exchangeable": _fit(data, "exchangeable", truth.link).params[3],
        "spoiled": _fit(spoiled, "exchangeable", truth.link).params[3],
        "detected": _fit(unequal, "exchangeable", truth.link).proportional_odds_test().pvalue < 0.05,
    }


def efficiency(bench):
    rows = []
    for response, categories in RESPONSES.items():
        truth = Truth(categories, EFFECT)
        runs = bench.repeat(_estimates, 500, f"{categories} efficiency", truth=truth)
        rows.append(
            {
                "Response": response,
                "Variance, exchangeable over independence": runs.exchangeable.var() / runs.independence.var(),
                "Mean over truth": runs.exchangeable.mean() / truth.slopes[3],
                "The same with 5% wild": runs.spoiled.mean() / truth.slopes[3],
                "Power against unequal slopes": runs.detected.mean(),
            }
        )
    bench.table("ordinal_efficiency", rows, digits=2)


def _timed(estimator, categories, n_rows, structure):
    """The shortest time of a few fits in seconds, and the peak memory of the process in MB."""
    data = Truth(categories or 5, EFFECT).draw(0, n_rows // VISITS)
    if categories is None:  # Every response is distinct.
        data["y"] = np.exp(data.y / 2 + np.random.default_rng(1).logistic(size=n_rows) / 4)

    def fit():
        if estimator == "statsmodels":
            return sm.OrdinalGEE(data.y, data[COLUMNS], data.subject).fit()
        return smf.robust_gee(FORMULA, "subject", data, family=estimator, cov_struct=structure).fit()

    times = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(1 if estimator == "statsmodels" else 3):
            start = time.perf_counter()
            fit()
            times.append(time.perf_counter() - start)
    # The peak is in bytes on macOS, and in kilobytes on Linux.
    return min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def _in_new_process(*cell):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, *cell).result()


def speed(bench):
    n_rows = 10_000 if bench.quick else 100_000
    # statsmodels is timed under independence, which is its fastest structure.
    theirs, _ = _in_new_process("statsmodels", 5, n_rows, "independence")
    rows = []
    for categories in (5, None):
        for structure in ("independence", "exchangeable"):
            seconds, memory = _in_new_process("ordinal", categories, n_rows, structure)
            rows.append(
                {
                    "Response": f"{categories} categories" if categories else "All distinct",
                    "Structure": structure,
                    "Seconds": seconds,
                    "Peak MB": round(memory),
                    "Times as fast as OrdinalGEE": theirs / seconds if categories else np.nan,
                    "Time over Huber's": seconds / _in_new_process("gaussian", None, n_rows, structure)[0],
                    "Time for ten times the rows, over this": _in_new_process(
                        "ordinal", categories, 10 * n_rows, structure
                    )[0]
                    / seconds,
                }
            )
    bench.table("ordinal_speed", rows, digits=2)


if __name__ == "__main__":
    main(__doc__, [level, options, coverage, efficiency, speed])
