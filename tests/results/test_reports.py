import csv
import io
import subprocess
import sys
import warnings

import marginaleffects
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from support import fit, study

import robustgee as rg


def test_summary_names_what_was_done():
    frame = study(outliers=0)
    frame.loc[frame.subject == 23, "y"] += 40
    frame.loc[0, "x"] = np.nan
    results = fit("robust_gee", frame, cov_struct="exchangeable")
    text = " ".join(results.summary().as_text().split())
    expected = [
        "Huber(c=1.345)",
        "Exchangeable",
        f"correlation {results.cov_struct.dep_params:.3f}",
        f"Scale: {results.scale:.3f}",
        "kauermann_carroll",
    ]
    expected += [
        "Converged: Yes",
        "Rows dropped: 1",
        f"{(results.robust_weights < 0.9).sum()} of {len(frame) - 1} rows",
        "lowest mean weight: 23 (0.03)",
        "P>|t|",
    ]
    assert [part for part in expected if part not in text] == []
    assert results.summary()._repr_html_().count("<table") == 2
    assert_allclose(results.summary2().tables[1]["Coef."], results.params)


def hostile(estimator):
    frame = study(outliers=0.1).assign(
        subject=lambda d: "=cmd|<b>$a$_" + d.subject.astype(str),
        arm=lambda d: d.group.map({0: "$\\bad{", 1: "<b>R&D_5%$"}),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*subjects are rejected")
        results = fit(estimator, frame, "y ~ t + arm")
    return results, results.summary(yname="=1+1", xname=["@SUM(A1)", "-2+3", '+x,"y"'], title="<i>")


def test_labels_stay_text(estimator):
    results, renamed = hostile(estimator)
    for report in (
        results.summary(),
        results.summary2(),
        results.get_margeff().summary(),
        results.t_test(np.eye(3)).summary(),
    ):
        assert "<b>" not in report.as_html()
        assert "&lt;b&gt;R&amp;D" in report.as_html()
        assert r"\textless{}b\textgreater{}R\&D\_5\%\$" in report.as_latex()
    assert "<b>" not in results.summary().tables[1].as_html()
    cells = [cell for row in csv.reader(io.StringIO(renamed.as_csv())) for cell in row]
    assert {"'=1+1", "'@SUM(A1)", "'-2+3", '\'+x,"y"'} <= set(cells)
    assert [
        cell for cell in cells if cell[:1] in tuple("=+@-") and np.isnan(pd.to_numeric(cell, errors="coerce"))
    ] == []


@pytest.mark.filterwarnings("ignore:the default behavior of:DeprecationWarning")  # From Polars, in marginaleffects.
def test_other_packages_report_our_numbers(estimator):
    results = fit(
        estimator, study().rename(columns={"group": "arm"}), "y ~ t * arm + x"
    )  # marginaleffects reserves "group".
    assert f"{results.conf_int().loc['x', 0]:.3f}" in results.summary().as_text()
    assert f"({results.bse['x']:.4f})" in summary_col([results, results]).as_text()
    assert f"({results.bse['x']:.3f})" in Stargazer([results]).render_html()
    slopes = marginaleffects.avg_slopes(results, variables="x")
    assert_allclose([slopes["estimate"][0], slopes["std_error"][0]], [results.params["x"], results.bse["x"]], rtol=1e-3)


PLOTS = [
    "plot_profiles",
    "plot_residuals",
    "plot_qq",
    "plot_weights",
    "plot_influence",
    "plot_diagnostics",
    "plot_distances",
]


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_given_axes_with_labels_as_text(name):
    results = hostile("growth_curve")[0]
    figure, ax = plt.subplots()
    assert getattr(results, name)(ax=ax) is figure
    figure.canvas.draw()
    assert all(each.has_data() and each.get_xlabel() for each in figure.axes)
    plt.close(figure)


def test_plots_mark_the_outliers(estimator):
    frame = study(outliers=0)
    frame.loc[frame.subject == 23, "y"] += np.array([9, -9, 9, -9])
    results = fit(estimator, frame)
    marked = next(each for each in results.plot_profiles().axes[0].collections if each.get_label().startswith("weight"))
    assert set(frame.y[frame.subject == 23]) <= set(marked.get_offsets()[:, 1].tolist())
    assert "23" in [text.get_text() for text in results.plot_weights().axes[0].texts]
    plt.close("all")


def test_the_influence_plot_names_the_flagged_subject():
    frame = study(outliers=0)
    frame.loc[frame.subject == 23, "y"] += 9
    assert fit("robust_gee", frame, norm="least_squares").plot_influence().axes[0].texts[0].get_text() == "23"
    plt.close("all")


def test_without_matplotlib_only_the_plots_fail():
    script = """
import sys
import warnings
sys.modules["matplotlib"] = None
import runpy
results = runpy.run_module("robustgee", run_name="__main__")["results"]
results.get_influence()
results.plot_profiles()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "Robust GEE Regression Results" in run.stdout
    assert run.stderr.strip().endswith("pip install matplotlib")


def test_bundled_data():
    assert rg.datasets.load_dental().groupby("male").subject.nunique().tolist() == [11, 16]
    assert rg.datasets.load_epilepsy().query("subject == 49").seizures.tolist() == [102, 65, 72, 63]
