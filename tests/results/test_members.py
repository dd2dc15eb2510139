"""Every public member is robust or switched off. A new one in statsmodels fails here until it is reviewed."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod.generalized_estimating_equations import GEEResults, GEEResultsWrapper
from support import FORMULA, TERMS, fit, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf

# Inherited unchanged, because they only read names or the covariance that robustgee sets.
REVIEWED = {"endog_names", "exog_names", "cov_params", "save", "load"}


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_no_member_is_inherited_unreviewed(any_estimator):
    results = fit(any_estimator, study())
    assert type(results) is GEEResultsWrapper
    assert isinstance(results._results, GEEResults)
    for cls in (type(results.model), type(results._results)):
        owners = {name: next(base for base in cls.__mro__ if name in vars(base)) for name in public(cls)}
        assert {name for name, owner in owners.items() if not owner.__module__.startswith("robustgee")} <= REVIEWED


def members(results):
    """Every public member that needs no argument: its value, or the refusal."""
    found = {}
    for owner, thing in (("results", results), ("model", results.model)):
        for name in set(public(thing)) - {"remove_data"}:
            try:
                member = getattr(thing, name)
                if inspect.ismethod(member):
                    parameters = inspect.signature(member).parameters.values()
                    if any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters):
                        continue
                    member = member()
                found[owner, name] = member
            except NotImplementedError as error:
                assert "Use " in str(error)
    return found


def numbers(value):
    """The floats in a member, or None if it is not made of numbers."""
    value = value.summary_frame() if hasattr(value, "summary_frame") else getattr(value, "statistic", value)
    try:
        return np.concatenate(
            [np.ravel(part) for part in value] if isinstance(value, list) else [np.ravel(value)]
        ).astype(float)
    except (TypeError, ValueError):
        return None


@pytest.mark.filterwarnings("ignore:More than 20 figures")
def test_every_member_is_robust_or_names_a_remedy(any_estimator):
    """As one response grows a hundredfold, no number moves but that response and its own residuals."""
    frame = study(n_subjects=110)
    near, far = (
        members(fit(any_estimator, frame.assign(y=frame.y.where(frame.index != 9, size)))) for size in (1e3, 1e5)
    )
    plt.close("all")
    compared = {key: (numbers(value), numbers(far[key])) for key, value in near.items() if numbers(value) is not None}
    assert len(compared) > 55
    for (_, name), (first, second) in compared.items():
        moved = (~np.isclose(first, second, rtol=0.01, atol=0.01, equal_nan=True)).sum()
        assert moved <= any(word in name for word in ("resid", "endog", "distances")), name


@pytest.mark.parametrize("name", ["aic", "bic", "llf", "deviance", "pearson_chi2", "null_deviance"])
def test_non_robust_statistics_are_switched_off(name):
    with pytest.raises(NotImplementedError, match=f"{name} is not available"):
        getattr(fit("robust_gee", study()), name)


@pytest.fixture(scope="module")
def poisson():
    arguments = {"formula": "count" + TERMS, "groups": "subject", "data": unbalanced(), "family": sm.families.Poisson()}
    return smf.robust_gee(**arguments, norm="least_squares").fit("robust"), smf.gee(**arguments).fit(ctol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        "fittedvalues",
        "resid",
        "resid_response",
        "resid_pearson",
        "resid_working",
        "resid_deviance",
        "resid_anscombe_unscaled",
        "nobs",
        "df_resid",
        "df_model",
    ],
)
def test_members_equal_statsmodels(poisson, name):
    assert_allclose(getattr(poisson[0], name), getattr(poisson[1], name), rtol=1e-6)


def test_lists_by_subject_equal_statsmodels(poisson):
    ours, theirs = poisson
    assert_allclose(np.concatenate(ours.model.exog_li), np.concatenate(theirs.model.exog_li))
    assert_allclose(ours.model.group_indices[7], theirs.model.group_indices[7])
    assert_allclose(ours.resid_split[6], theirs.resid_split[6], rtol=1e-6)


def test_predictions_equal_statsmodels(poisson):
    new = unbalanced()[:12]
    assert_allclose(poisson[0].predict(new), poisson[1].predict(new), rtol=1e-7)
    assert_allclose(*(each.get_prediction(new).summary_frame() for each in poisson), rtol=1e-6)
    assert_allclose(*(each.get_prediction(new, which="mean", average=True).se for each in poisson), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median"},
        {"at": "zero"},
        {"method": "eyex"},
        {"method": "eydx"},
        {"dummy": True},
        {"count": True},
        {"atexog": {3: 2.0}},
    ],
    ids=str,
)
def test_marginal_effects_equal_statsmodels(poisson, options):
    expected = (
        smf.poisson("count" + TERMS, unbalanced())
        .fit(disp=False, cov_type="cluster", cov_kwds={"groups": unbalanced().subject, "use_correction": False})
        .get_margeff(**options)
    )
    found = poisson[0].get_margeff(**options)
    assert_allclose([found.margeff, found.margeff_se], [expected.margeff, expected.margeff_se], rtol=1e-4)
    assert "arm[T.b]" in found.summary().as_text()


def test_prediction_intervals_use_the_fits_reference(any_estimator):
    results = fit(any_estimator, study())
    prediction = results.get_prediction({"t": [2, np.nan], "group": [1, 1], "x": [0.5, 0.5]})
    assert_allclose(prediction.conf_int()[0], results.t_test([1, 2, 1, 2, 0.5]).conf_int()[0])
    assert np.isnan(prediction.predicted_mean[1])
    assert_allclose(results.get_margeff().pvalues, results.pvalues[1:], rtol=1e-5)


def test_sensitivity_holds_each_value_and_leaves_the_fit_alone():
    results = fit("robust_gee", study(), cov_struct="exchangeable")
    before = results.cov_struct.dep_params
    refits = results.sensitivity_params(0.0, before, 3)
    assert_allclose([each.cov_struct.dep_params for each in refits], [0, before / 2, before])
    assert_allclose(
        [refits[0].params, refits[2].params],
        [fit("robust_gee", study(), cov_struct=None).params, results.params],
        rtol=1e-6,
    )
    assert results.model.cov_struct.dep_params == results.cov_struct.dep_params == before


def test_compare_gives_shifts_in_standard_errors(any_estimator):
    frame = study()
    classical, robust = smf.gee(FORMULA, "subject", frame).fit(), fit(any_estimator, frame)
    table = rg.compare(classical, robust, names=["old", "new"])
    assert_allclose(table["new", "shift"], (robust.params - classical.params) / robust.bse)
    assert rg.compare(robust).columns[0] == ("Classical", "coef")


def test_compare_supplies_the_classical_fit():
    table = rg.compare(fit("robust_gee", study(), cov_struct=None))
    assert_allclose(table["Classical", "coef"], smf.gee(FORMULA, "subject", study()).fit().params)


def test_the_formula_api_extends_statsmodels_without_patching_it():
    import statsmodels.formula.api as original

    assert set(original.__all__) < set(smf.__all__)
    assert not hasattr(original, "robust_gee")
