"""The MMRM: by least squares against R's mmrm, and robustly against its equations written out for each subject."""

import pickle

import dense_conditional as dense
import numpy as np
import pandas as pd
import pytest
from generated_trials import STRUCTURES, differences, mmrm_case, real_cases, trial
from numpy.testing import assert_allclose
from support import assert_same, published, reference

import robustgee as rg
import robustgee.formula.api as smf

LIMITS = {"coef": 1e-3, "bse": 1e-3, "df": 0.01, "f": 0.01, "llf": 0.01}
REAL = real_cases(["fev", "antidepressant"])
MEAN = "y ~ (arm + base) * visit"
PLANNED = {"groups": "id", "time": "week"}
CLASSICAL = {"norm": "least_squares"}


def assert_equals_mmrm(formula, data, reml, expected):
    model = smf.robust_mmrm(formula, data, **CLASSICAL)
    if model.fit("naive", reml=reml).llf > expected["llf"] + 1:
        assert "sp_exp" in formula  # Only there does mmrm stop at a lower likelihood.
        return
    found = differences(model, reml, expected)
    assert all(found[name] < limit for name, limit in LIMITS.items()), found


@pytest.mark.parametrize("name", REAL)
def test_a_public_trial_equals_mmrm(name):
    source, formula, reml = REAL[name]
    assert_equals_mmrm(formula, published(source), reml, reference("mmrm_cases")[name])


@pytest.mark.parametrize("seed", range(30))
def test_a_generated_trial_equals_mmrm(seed):
    assert_equals_mmrm(*mmrm_case(seed), True, reference("mmrm_cases")[str(seed)])


@pytest.mark.parametrize(
    ("source", "factor", "by", "cov_type", "expected"),
    [  # The first is from mmrm, and the second from SAS as CAMIS publishes it.
        ("fev", "ARMCD", "AVISIT", "kenward_roger", [4.398457, 1.693408, 133.39]),
        ("antidepressant", "THERAPY", "VISIT", "satterthwaite", [2.8287, 1.1166, 151]),
    ],
)
def test_the_primary_contrast(source, factor, by, cov_type, expected):
    results = smf.robust_mmrm(REAL[f"{source} us"][1], published(source), **CLASSICAL).fit(cov_type)
    last = results.marginal_means(factor, by=by).contrasts().summary_frame().iloc[-1]
    assert_allclose(last[["coef", "std err"]], expected[:2], atol=2e-4)
    assert last["df"] == pytest.approx(expected[2], rel=0.005)


def spoiled(seed=1):
    data = trial(seed, 80)
    return data.assign(y=data.y + 2 * (data.index % 19 == 0) * (1 + data.index % 5))


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize("cov_struct", ["unstructured", "exchangeable"])
def test_the_robust_fit_solves_its_equations(cov_struct):
    data = spoiled().dropna()
    results = smf.robust_mmrm(MEAN, data, cov_struct=cov_struct, cov_by="arm", **PLANNED).fit()
    weights = results.robust_weights
    assert ((weights > 0.05) & (weights < 0.95)).any()
    assert (weights == 0).any()
    design = pd.DataFrame(results.model.exog, data.index)
    pieces = []
    for _, rows in data.groupby("id"):
        V = results.cov_within.loc[rows.arm.iloc[0]].loc[rows.week, rows.week].to_numpy()
        w = weights[rows.index].to_numpy().clip(1e-7)
        added = np.zeros(len(w))
        for _ in range(20):
            P = np.linalg.inv(V + np.diag(added))
            c = 1 / P.diagonal() - added
            added = c * (1 / w - 1)
        r = results.resid[rows.index].to_numpy()
        e = P @ r / P.diagonal()
        assert_allclose(dense.weight(e / np.sqrt(c)), w, atol=0.01)
        places = np.searchsorted(results.cov_within.columns, rows.week)
        pieces.append((rows.arm.iloc[0], places, P, design.loc[rows.index].to_numpy(), r, r + dense.kappa(1) * w * e))

    inverse = np.linalg.inv(sum(D.T @ P @ D for _, _, P, D, _, _ in pieces))
    step = inverse @ sum(D.T @ P @ r for _, _, P, D, r, _ in pieces)
    assert_allclose(step / results.bse, 0, atol=2e-3)
    scores = {arm: np.zeros((4, 4)) for arm in "AB"}
    for arm, places, P, D, _, r in pieces:
        scores[arm][np.ix_(places, places)] += P @ (np.outer(r, r) + D @ inverse @ D.T) @ P - P
    for score in scores.values():  # Each entry has a standard deviation of about 10.
        assert_allclose(score if cov_struct == "unstructured" else [score.trace(), score.sum()], 0, atol=0.05)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize("downweight", ["rows", "both"])
def test_two_structures_are_models_that_the_mixed_model_has(downweight):
    data = spoiled().assign(y=lambda d: d.y + 9 * (d.id == 3))
    mean = "y ~ (arm + base) * C(week)"
    options = {"downweight": downweight, **PLANNED}
    mixed = smf.robust_mixedlm(mean, data, **options).fit()
    assert_same(smf.robust_mmrm(mean, data, cov_struct="cs", **options).fit(), mixed, 1e-3)
    serial = smf.robust_gee(
        mean, data=data, cov_struct="ar1", residuals="conditional", **options | {"downweight": "rows"}
    )
    assert_same(smf.robust_mmrm(mean, data, cov_struct="sp_exp", **PLANNED).fit(), serial.fit(), 1e-3)


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_a_gross_value_is_a_missed_visit_in_any_unit(cov_struct):
    data = trial(2)
    row = data.dropna().index[5]
    options = {"cov_struct": cov_struct, **PLANNED}
    expected = smf.robust_mmrm(MEAN, data.drop(row), **options).fit("kenward_roger")
    wild = data.assign(y=-1e6 * data.y.mask(data.index == row, 1e3)).sample(frac=1, random_state=0)
    found = smf.robust_mmrm(MEAN, wild, **options).fit("kenward_roger")
    assert_allclose(-found.tvalues, expected.tvalues, atol=0.01)
    assert_allclose(found.df_inference, expected.df_inference, rtol=0.01)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("us(visit | id)", {}),
        ("ar1h(visit | arm / id)", {"cov_struct": "ar1", "scale_by": "visit", "cov_by": "arm"}),
        ("toep( week|Q('id') )", {"cov_struct": "toeplitz"}),
        ("adh(visit | id)", {"cov_struct": "antedependence", "scale_by": "visit"}),
    ],
)
def test_the_notation_stands_for_the_options(term, options):
    data = trial(3)
    expected = smf.robust_mmrm("y ~ arm * visit", data.dropna(), **PLANNED, **options, **CLASSICAL).fit()
    assert_same(smf.robust_mmrm(f"y ~ {term} + arm * visit", data, **CLASSICAL).fit(), expected)
    rows = data.dropna()
    options = options | {"cov_by": rows.arm} if "cov_by" in options else options
    arrays = rg.RobustMMRM(rows.y, expected.model.exog, rows.id, rows.visit, **options, **CLASSICAL)
    assert_same(arrays.fit(), expected)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_visits_are_put_in_order_of_time(dtype):
    names = ["Week 2", "Week 12", "End of treatment", "Follow-up"]
    data = trial(4).assign(visit=lambda d: pd.Series(names * 80, dtype=dtype))
    before = data.copy()
    results = smf.robust_mmrm(f"{MEAN} + ar1(visit | id)", data, time="week").fit()
    assert results.marginal_means("visit").summary_frame().index.tolist() == names
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(ValueError, match="no order in time"):
        smf.robust_mmrm(f"{MEAN} + ar1(visit | id)", data)


def test_the_treatments_of_a_crossover_keep_their_order():
    data = trial(5, n_visits=2).assign(drug=lambda d: np.where(d.index % 2 == (d.id % 3 > 0), "b", "a"))
    assert "drug[T.b]" in smf.robust_mmrm("y ~ drug", data, **PLANNED, **CLASSICAL).fit().params


def test_the_tables_of_the_covariance():
    """With complete data and a mean for each visit, REML gives the sample covariance."""
    data = trial(6, leaving=-20, gaps=0)
    results = smf.robust_mmrm("y ~ arm * visit + us(visit | arm / id)", data, **CLASSICAL).fit()
    wide = data.pivot(index=["arm", "id"], columns="visit", values="y")[data.visit.unique()].groupby("arm")
    for table, expected in ((results.cov_within, wide.cov()), (results.working_correlation, wide.corr())):
        assert table.index.tolist() == expected.index.tolist()
        assert_allclose(table, expected, rtol=1e-5)


def test_a_repeated_visit_is_named():
    data = trial(7)
    with pytest.raises(ValueError, match=r"Subject 0 has two rows at week"):
        smf.robust_mmrm(MEAN, pd.concat([data, data.dropna().head(1)]), **PLANNED)


def test_a_baseline_of_zeros_is_named():
    data = trial(7).assign(y=lambda d: d.y * (d.week > d.week.min()))
    with pytest.raises(rg.FitError, match=r"same response at week.*subset="):
        smf.robust_mmrm(MEAN, data, **PLANNED).fit()


def test_visits_that_do_not_determine_a_structure():
    data = trial(7).loc[lambda d: d.index % 4 != 3 * (d.id % 2)]
    with pytest.raises(rg.FitError, match="do not determine the covariance, which is Toeplitz"):
        smf.robust_mmrm("y ~ visit", data, cov_struct="toeplitz", **PLANNED).fit()


def test_a_saved_fit_is_whole():
    results = smf.robust_mmrm(f"{MEAN} + toeph(visit | arm / id)", trial(8), **CLASSICAL).fit("kenward_roger")
    opened = pickle.loads(pickle.dumps(results))
    assert_same(opened.model.fit("kenward_roger"), results)
    assert str(opened.marginal_means("arm", by="visit")) == str(results.marginal_means("arm", by="visit"))
    opened.remove_data()
    opened = pickle.loads(pickle.dumps(opened))
    assert str(opened.summary()) == str(results.summary())
    assert opened.cov_within.equals(results.cov_within)
