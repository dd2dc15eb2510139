import io
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import fit, model, study

import robustgee as rg
import robustgee.formula.api as smf


def test_exact_influence_and_jackknife_equal_refitting_by_hand(estimator):
    frame = study(n_subjects=30, dropout=0)
    results = fit(estimator, frame, "y ~ t + x")
    refits = np.array([fit(estimator, frame[frame.subject != label], "y ~ t + x").params for label in range(1, 31)])
    changes, influence = results.params.to_numpy() - refits, results.get_influence()
    assert influence.method == "exact"
    assert_allclose(influence.dfbetas, changes / results.bse.to_numpy(), atol=1e-4)
    assert_allclose(influence.wdbeta, np.diag(changes @ np.linalg.inv(results.cov_params()) @ changes.T), atol=1e-4)
    assert_allclose(
        results.get_robustcov_results("jackknife").cov_params(), 29 * np.cov(refits.T, ddof=0), rtol=1e-3, atol=1e-7
    )
    assert influence.leverage.sum() == pytest.approx(3)


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee"])
def test_one_step_influence_follows_the_exact(name):
    results = fit(name, study(n_subjects=100))
    exact, quick = (results.get_influence(method) for method in ("exact", "one_step"))
    assert quick.method == "one_step"
    assert exact.wdbeta.corr(quick.wdbeta) > 0.95


def test_least_squares_influence_equals_statsmodels():
    frame = study(n_visits=1)
    found = fit("robust_gee", frame, "y ~ group + x", norm="least_squares", cov_struct=None).get_influence("one_step")
    expected = rg.formula.api.ols("y ~ group + x", frame).fit().get_influence()
    assert_allclose(found.resid_standardized, expected.resid_studentized_internal)
    assert_allclose(found.hat_matrix_diag, expected.hat_matrix_diag)
    assert_allclose(found.dfbeta, expected.dfbeta)
    assert_array_equal(found.outlying, abs(expected.resid_studentized_internal) > 2)


@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
def test_bootstrap_equals_resampling_by_hand():
    frame = study()
    by_subject, draws = [rows for _, rows in frame.groupby("subject")], []
    for number in range(20):
        picks = np.random.default_rng([3, number]).integers(60, size=60)
        draws.append(
            fit(
                "robust_gee", pd.concat([by_subject[pick].assign(subject=new) for new, pick in enumerate(picks)])
            ).params
        )
    assert_allclose(
        model("robust_gee", frame).fit("bootstrap", n_boot=20, seed=3).bse, np.std(draws, axis=0, ddof=1), rtol=1e-3
    )


def test_workers_do_not_change_the_answer():
    from dask.distributed import Client, LocalCluster

    robust = model("robust_gee", study())

    def halved(values):  # A worker cannot import this.
        return values / 2

    mixed = smf.robust_mixedlm("y ~ halved(t) * C(group) + x + (1 | subject)", study()).fit()
    responses = pd.DataFrame({seed: mixed.simulate(seed=seed) for seed in range(4)}).assign(flat=1)

    def tables(n_jobs):
        return (
            robust.fit("bootstrap", n_boot=40, n_jobs=n_jobs).cov_params(),
            mixed.power("x = 0", 20, {"x": 0.2}, runs=4, n_jobs=n_jobs).summary_frame(),
            mixed.model.fit_each(responses, n_jobs).summary_frame("x"),
        )

    expected = tables(1)
    assert all(map(pd.DataFrame.equals, tables(2), expected))
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert all(map(pd.DataFrame.equals, tables(-1), expected))
    assert not np.allclose(robust.fit("bootstrap", n_boot=40, seed=1).cov_params(), expected[0])


def test_failed_replicates_are_counted():
    frame = study().assign(rare=lambda d: 1 * (d.subject <= 2))
    lacking = sum(np.random.default_rng([0, number]).integers(60, size=60).min() > 1 for number in range(60))
    with pytest.warns(rg.RobustGEEWarning, match=f"{lacking} of 60 bootstrap replicates failed"):
        results = model("robust_gee", frame, "y ~ rare + x").fit("bootstrap", n_boot=60)
    assert f"{lacking} failed" in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(True, True, True), (True, False, False), (False, True, False)]
)
def test_the_progress_bar_shows_only_where_wanted(monkeypatch, terminal, progress, shown):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr("robustgee._numerics.runner._BAR_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", Stream())
    model("robust_gee", study()).fit("bootstrap", n_boot=10, progress=progress)
    assert ("Bootstrap" in sys.stderr.getvalue()) == shown
