"""The README's examples: what the two real outliers of the dental data do, and the figure of a trial."""

import numpy as np
from common import main
from matplotlib.figure import Figure
from records import ROOT

import robustgee as rg
import robustgee.formula.api as smf

TERM, COLOURS = "age:male", ("#D55E00", "#555555", "#0072B2")


def _fit(data, **options):
    return smf.robust_gee(
        "distance ~ age * male", "subject", data, time="age", cov_struct="exchangeable", **options
    ).fit()


def _figure(data, rejected, fits):
    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.1))
    boys = data[data.male == 1].pivot(index="age", columns="subject", values="distance")
    left.plot(boys, color="0.82", linewidth=0.9)
    left.plot(boys[rejected.subject], color="0.15", linewidth=1.3, marker=".")
    left.plot(rejected.age, rejected.distance, "o", markersize=11, markerfacecolor="none", color=COLOURS[2])
    for row in rejected.itertuples():
        place = {"xytext": (10, -4), "ha": "left"} if row.age == 8 else {"xytext": (-10, 0), "ha": "right"}
        left.annotate(f"{row.subject}, rejected", (row.age, row.distance), textcoords="offset points", **place)
    left.set(xlabel="Age, years", ylabel="Distance, mm", xticks=boys.index, title="Sixteen boys")
    for height, (name, fit), colour in zip(-np.arange(3), fits.items(), COLOURS, strict=True):
        right.plot(fit.conf_int().loc[TERM], [height] * 2, color=colour, linewidth=2)
        right.plot(fit.params[TERM], height, "o", color=colour)
        right.text(fit.params[TERM], height + 0.15, name, color=colour, ha="center")
    right.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    right.set(yticks=[], ylim=(-2.4, 0.6), xlabel="mm a year, with 95% interval", title="Boys' growth less girls'")
    left.spines[["top", "right"]].set_visible(False)
    right.spines[["top", "right", "left"]].set_visible(False)
    return figure


def dental(bench):
    data = rg.datasets.load_dental()
    robust = _fit(data, residuals="conditional")
    rejected = data.loc[robust.robust_weights.nsmallest(2).index]
    fits = {
        "Classical GEE": _fit(data, norm="least_squares"),
        "Classical, without the two values": _fit(data.drop(rejected.index), norm="least_squares"),
        "Robust, on all the data": robust,
    }
    rows = [
        {"Fit": name, "Boys' extra growth, mm a year": fit.params[TERM], "Standard error": fit.bse[TERM]}
        for name, fit in fits.items()
    ]
    bench.table("dental", rows, digits=3)
    if bench.record:
        _figure(data, rejected, fits).savefig(ROOT / "docs" / "dental.png", dpi=110, metadata={"Software": None})


def trial(bench):
    adam = rg.datasets.simulate_trial()
    fit = smf.robust_mmrm("CHG ~ (ARM + BASE) * AVISIT", adam, groups="USUBJID", time="AVISITN").fit("kenward_roger")
    report = fit.report("ARM", by="AVISIT", reference="Placebo", labels={"CHG": "Change from baseline", "AVISIT": ""})
    print(report)
    if bench.record:
        axes = Figure((7, 3.6), layout="constrained").subplots()
        report.plot(axes).savefig(ROOT / "docs" / "trial.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main(__doc__, [dental, trial])
