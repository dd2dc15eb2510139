import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import HERE, assert_same, fit

import robustgee as rg
import robustgee.formula.api as smf


def schools(count=400, outliers=0.0):
    generator = np.random.default_rng(4)
    school, room, pupil, _ = (index.ravel() for index in np.indices((count, 3, 3, 2)))
    shared = [
        generator.normal(size=9 * count)[code] for code in (school, 3 * school + room, 9 * school + 3 * room + pupil)
    ]
    x, errors, wild = (
        generator.normal(size=len(school)),
        generator.normal(size=len(school)),
        generator.random(len(school)),
    )
    y = x + np.sqrt([0.3, 0.2, 0.25, 0.25]) @ [*shared, errors] + 50 * (wild < outliers)
    frame = pd.DataFrame({"subject": school, "room": room, "pupil": pupil, "x": x, "y": y})
    return frame.sample(frac=0.9, random_state=0)


def nested(name, frame, **options):
    return fit(name, frame, "y ~ x", **{"time": None, "cov_struct": "nested", "dep_data": ["room", "pupil"]} | options)


def test_least_squares_equals_statsmodels():
    # statsmodels needs labels that differ between rooms.
    frame = schools(60).sort_index().eval("pupil = 3 * room + pupil")
    structure = sm.cov_struct.Nested()
    expected = smf.gee("y ~ x", "subject", frame, cov_struct=structure, dep_data="0 + room + pupil").fit(ctol=1e-10)
    results = nested(
        "robust_gee", frame, norm="least_squares", cov_struct=sm.cov_struct.Nested(), dep_data="0 + room + pupil"
    )
    # statsmodels takes a degree of freedom from the scale for each coefficient.
    assert_allclose(results.cov_struct.dep_params, structure.dep_params / structure.scale, rtol=2.1 / len(frame))
    assert_allclose([results.params, results.standard_errors("robust")], [expected.params, expected.bse], rtol=2e-3)


def test_it_is_generalised_least_squares_under_its_matrix():
    frame = pd.read_csv(HERE / "reference" / "nested.csv").rename(columns={"patient": "subject"})
    results = nested("robust_gee", frame, norm="least_squares", dep_data="eye", time="t")
    same = [np.equal.outer(*[column.to_numpy(str)] * 2) for column in (frame.subject, frame.eye)]
    between, within = results.cov_struct.dep_params
    matrix = same[0] * (between + within * same[1]) + (1 - between - within) * np.eye(len(frame))
    assert_allclose(results.params, smf.gls("y ~ x", frame, sigma=matrix).fit().params, rtol=1e-7)
    assert results.cov_struct.log_det(results.model._study.panel) == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee", "conditional"])
def test_every_estimator_recovers_the_shares_despite_outliers(name):
    frame = schools(outliers=0.01)
    results = nested(name, frame)
    assert_allclose(results.cov_struct.dep_params, [0.3, 0.2, 0.25], atol=0.06)
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.03
    assert_same(nested(name, frame.sort_index(), dep_data=frame[["room", "pupil"]].astype(str)), results, 1e-5)


def test_resampled_subjects_keep_their_levels_apart():
    results = nested("robust_gee", schools(80))
    assert_allclose(results.get_robustcov_results("bootstrap", n_boot=200).bse, results.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dep_data": None}, "needs dep_data"),
        ({"cov_struct": "exchangeable"}, "no other structure"),
        ({"dep_data": ["subject", "room"]}, "outer to inner"),
        ({"dep_data": ["rom"]}, "Did you mean 'room'"),
        ({"cov_struct": rg.cov_struct.Nested(), "dep_data": ["room", "x"]}, "leave some rows together"),
    ],
)
def test_levels_that_do_not_suit(options, message):
    with pytest.raises(ValueError, match=message):
        nested("robust_gee", schools(20), **options)
