import io
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import ESTIMATORS, HERE, assert_same, fit, model, study

import robustgee as rg
import robustgee.formula.api as smf


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


COMMITTED = [
    path
    for path in sorted(HERE.glob("saved/format_*/*.pickle"))
    if path.stem in [*ESTIMATORS, "robust_mmrm", "ordinal", "amounts"]
]


@pytest.mark.parametrize("path", COMMITTED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_committed_fits_open_whole(path):
    folder, estimator = path.parent, path.stem
    results, expected = (
        sm.load(str(folder / f"{estimator}.pickle")),
        json.loads((folder / "recorded.json").read_text())[estimator],
    )
    assert_allclose(results.summary_frame(), expected["table"])
    assert_allclose(results.robust_weights, expected["weights"])
    assert_allclose(results.standard_errors("naive"), expected["naive"])
    assert_allclose(np.ravel(results.predict({"age": [9], "male": [1]})), expected["prediction"])
    assert "M09" in results.subject_weights.index
    assert results.score_test("age = 0").pvalue < 0.05
    assert_allclose(results.model.fit().params, results.params, rtol=1e-5)


def test_save_and_load_keep_everything(estimator, tmp_path):
    frame = study().assign(
        arm=lambda d: d.group.map({0: "a", 1: "b"}),
        day=lambda d: pd.to_datetime(d.t, unit="D", utc=True),
        secret="PRIVATE",
    )
    frame = frame.set_index([frame.arm.rename("a"), frame.index])
    results = model(estimator, frame, "y ~ bs(t, df=3) + arm + np.abs(x)", time="day", offset="x").fit_constrained(
        [0, 0, 0, 0, 0, 1]
    )
    results.save(tmp_path / "fit.pickle")
    loaded = type(results).load(tmp_path / "fit.pickle")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert loaded.cov_within.index.equals(results.cov_within.index)
    assert_allclose(loaded.resid, results.resid)
    assert loaded.resid.index.tolist() == frame.index.tolist()
    assert_allclose(loaded.get_prediction(frame[:3]).summary_frame(), results.get_prediction(frame[:3]).summary_frame())
    assert loaded.wald_test_terms().table.equals(results.wald_test_terms().table)
    assert b"PRIVATE" not in (tmp_path / "fit.pickle").read_bytes()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("robust_gee", {"norm": sm.robust.norms.AndrewWave(), "cov_struct": sm.cov_struct.Exchangeable()}),
        ("robust_gee", {"family": "negative_binomial", "norm": rg.norms.Huber("auto")}),
        ("rank_gee", {"mean": rg.MichaelisMenten(), "formula": "y ~ I(t + 1)"}),
        ("rank_gee", {"leverage": "hbr", "scale_by": "visit"}),
        ("trimmed_gee", {}),
        ("el_gee", {"refine": False}),
        ("growth_curve", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*coarsely rounded")
def test_a_pickle_names_only_public_classes_and_plain_data(name, options):
    results, named = fit(name, study(family="poisson"), **options), set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, member):
            named.add((module, member))
            return super().find_class(module, member)

    saved = pickle.dumps(results)
    loaded = Recorder(io.BytesIO(saved)).load()
    assert_same(loaded, results)
    assert loaded.link_test().statistic == pytest.approx(results.link_test().statistic)
    assert {module.partition(".")[0] for module, _ in named} <= {"robustgee", "statsmodels", "numpy", "builtins"}
    assert [
        (module, member) for module, member in named if module.startswith("robustgee") and "._" in f"{module}.{member}"
    ] == []
    assert "format_version" in [argument for _, argument, _ in pickletools.genops(saved)]


def test_a_newer_format_gets_a_clear_error(monkeypatch):
    results = fit("robust_gee", study())
    with monkeypatch.context() as patch:
        patch.setattr("robustgee._saving.schema.FORMAT", 99)
        saved = pickle.dumps(results)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        pickle.loads(saved)


def test_remove_data_keeps_the_report_and_predictions(estimator):
    frame = study(n_subjects=600).assign(arm=lambda d: d.group.map({0: "a", 1: "b"}))
    results = fit(estimator, frame, "y ~ C(t) + arm + x")
    sibling = results.get_robustcov_results("robust")
    text, predicted, size, test = (
        results.summary().as_text(),
        results.predict(frame[:4]),
        len(pickle.dumps(results)),
        results.wald_test("x = 0"),
    )
    results.remove_data()
    assert len(pickle.dumps(results)) < size / 20
    for small in (results, reloaded(results)):
        assert small.summary().as_text() == text
        assert_allclose(small.predict(frame[:4]), predicted)
        assert small.wald_test("x = 0").pvalue == pytest.approx(test.pvalue)
        with pytest.raises(NotImplementedError, match="remove_data"):
            small.robust_weights  # noqa: B018
    assert len(sibling.resid) == len(frame)


def test_stateful_terms_survive_remove_data():
    frame = study()
    results = fit("robust_gee", frame, "y ~ center(x) + bs(t, df=3)")
    predicted = results.predict(frame[:4])
    results.remove_data()
    assert_allclose(reloaded(results).predict(frame[:4]), predicted)


def test_a_changed_function_cannot_silently_change_predictions():
    def transform(values):
        return np.exp(values)

    loaded = reloaded(smf.robust_gee("y ~ transform(x)", "subject", study()).fit())
    transform = np.tanh  # noqa: F811
    assert transform(0) == 0
    with pytest.raises(ValueError, match="no longer gives"):
        loaded.predict(study())
