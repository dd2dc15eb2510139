"""Wald tests of linear and nonlinear hypotheses, and statsmodels' tests of terms and of a factor's levels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.numdiff import approx_fprime

from robustgee._analysis.analysis import Analysis
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.testing.combined import combine
from robustgee._inference.testing.constraints import describe, independent_rows, parse_hypothesis
from robustgee._inference.testing.hypotheses import HypothesisTest, wald
from robustgee._messages import level_label, listing, suggest
from robustgee._reporting.estimates import Repeatable
from robustgee._statsmodels.outputs import Contrasts, PairwiseTests, TermTests
from robustgee._typing import Array, Hypothesis

# A numerical derivative moves each parameter by this share of its standard error.
_STEP = 1e-4


def joint_hypothesis(analysis: Analysis, hypothesis: Hypothesis) -> tuple[Array, Array, str]:
    """A hypothesis as a matrix of independent rows, their values under the null, and the whole of it in words."""
    matrix, values = parse_hypothesis(hypothesis, analysis.study.names)
    null = ", ".join(describe(matrix, values, analysis.study.names))
    matrix, values = independent_rows(matrix, values, analysis.estimates.basis)
    return matrix, values, null


def t_test(analysis: Analysis, hypothesis: Hypothesis, use_t: bool | None = None) -> Contrasts:
    matrix, values = parse_hypothesis(hypothesis, analysis.study.names)
    analysis.note_approximate_df(matrix)
    if use_t and not analysis.uses_t:
        raise ValueError(f"cov_type={analysis.cov_type.name!r} has no t reference. Use the default cov_type.")
    df = np.full(len(matrix), np.inf) if use_t is False else analysis.df_of(matrix)
    nulls = describe(matrix, values, analysis.study.names)
    return Contrasts(nulls, matrix @ analysis.estimates.params, values, analysis.errors(matrix), df)


def wald_test(analysis: Analysis, hypothesis: Hypothesis, use_f: bool | None = None) -> HypothesisTest:
    estimates = analysis.estimates
    matrix, values, null = joint_hypothesis(analysis, hypothesis)
    effect = matrix @ estimates.params - values
    if use_f is False:
        large_sample = replace(analysis.covariance, leverage=None, model_df=None, df=np.inf)
        return wald("Wald test", null, effect, matrix @ estimates.basis, large_sample)
    test = analysis.wald("Wald test", null, effect, matrix)
    if use_f and test.distribution == "chi2":
        df_resid = estimates.n_rows - estimates.basis.shape[1]
        return replace(test, statistic=test.fvalue, df_denom=df_resid)
    return test


def combined_test(analysis: Analysis, hypothesis: Hypothesis) -> HypothesisTest:
    """The robust fit is tested under its own covariance, and the classical fit under its default one.

    Satterthwaite's or Kenward and Roger's covariance serves for both.
    """
    matrix, values, null = joint_hypothesis(analysis, hypothesis)
    contrasts = matrix @ analysis.estimates.basis
    classical = analysis.classical
    sandwich = default_type(classical)
    effect = matrix @ classical.panel.predictor.params(classical.solution.coef) - values
    cov_type = sandwich if analysis.covariance.model_df is None else analysis.sandwich
    classical_test = wald("", null, effect, contrasts, cov_type.covariance(classical))
    robust_influences = default_type(analysis.fit).influences(analysis.fit) @ contrasts.T
    classical_influences = sandwich.influences(classical) @ contrasts.T
    return combine(wald_test(analysis, hypothesis), classical_test, (robust_influences, classical_influences))


def combined_test_of(robust: Repeatable, classical: Repeatable) -> HypothesisTest:
    """The same test of all the rows of a table, from that table as each of the two fits makes it."""
    if robust._alternative != "two-sided":
        raise ValueError("combined_test is two-sided. Make the contrasts without alternative=.")
    null = f"no effect in {listing(map(level_label, robust._index))}"
    if robust._null:
        null = f"the stated value in {listing(map(level_label, robust._index))}"
    tests = []
    influences = []
    for table in (robust, classical):
        assert table._tested is not None
        contrasts = replace(table._tested, values=table._tested.values - table._null).independent()
        tests.append(contrasts.joint_test("", null))
        influences.append(contrasts.influences)
    return combine(tests[0], tests[1], (influences[0], influences[1]))


class _Params(pd.Series):
    """The parameters that a user's function gets. Unlike a plain Series, they can also be indexed by position."""

    def __getitem__(self, key: object) -> Any:
        if isinstance(key, int | np.integer):
            return self.iloc[key]
        return super().__getitem__(key)


def delta_method(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> tuple[Array, Array]:
    """A function's values at the estimates, and their Jacobian with respect to the parameters."""

    def evaluate(params: Array) -> Array:
        returned: Any = func(_Params(params, analysis.study.names))
        if isinstance(returned, Mapping):
            returned = list(returned.values())
        return np.asarray(returned, dtype=float).ravel()

    params = analysis.estimates.params
    values = evaluate(params)
    # The lower bounds give a step to a parameter whose standard error is zero, as under a constraint.
    steps = _STEP * np.maximum(analysis.bse, 1e-6 * np.abs(params)) + 1e-300
    # For a central difference, statsmodels moves by half of the given step in each direction.
    jacobian = approx_fprime(params, evaluate, 2 * steps, centered=True).reshape(len(values), len(params))
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise ValueError("func is not finite at the fitted parameters.")
    return values, jacobian


def _function_name(func: Callable[[pd.Series], ArrayLike]) -> str:
    return getattr(func, "__name__", "func").replace("<lambda>", "func")


def labels_of(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> pd.Index:
    """A label for each of a function's values: the keys of what it returns, or else the function's own name."""
    returned: Any = func(_Params(analysis.estimates.params, analysis.study.names))
    if isinstance(returned, Mapping | pd.Series):
        return pd.Index(list(returned.keys()))
    name = _function_name(func)
    n_values = np.size(returned)
    if n_values == 1:
        return pd.Index([name])
    return pd.Index([f"{name}[{position}]" for position in range(n_values)])


def nonlinear_wald_test(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> HypothesisTest:
    values, jacobian = delta_method(analysis, func)
    # The rank is judged without units: columns are scaled by the standard errors, and then rows to a length of 1.
    scaled = jacobian * analysis.bse
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(scaled, 1e-6) < len(values):
        raise ValueError("Some value of func is constant or follows from the others. Remove it.")
    return analysis.wald("Nonlinear Wald test", f"{_function_name(func)}(params) = 0", values, jacobian)


def term_tests(
    analysis: Analysis, skip_single: bool, extra: Sequence[tuple[str, Hypothesis]], combined: Sequence[str]
) -> TermTests:
    """The result of ``wald_test_terms``: a Wald test of each term, each combination of terms and each extra one."""
    names = []
    rows = []
    for name, hypothesis in [*_term_hypotheses(analysis, skip_single, combined), *extra]:
        test = wald_test(analysis, hypothesis)
        names.append(name)
        rows.append((test.statistic, test.pvalue, test.df_num, test.df_denom))
    table = pd.DataFrame(rows, index=names, columns=["statistic", "pvalue", "df_constraint", "df_denom"])
    if analysis.uses_t:
        tests = TermTests(None, "F", None, table=table)
    else:
        tests = TermTests(None, "chi2", None, table=table.drop(columns="df_denom"))

    design = analysis.study.linear_design
    if design is not None and any(design.interacting_factors(term) for term in design.terms):
        tests.table.index.name = "at reference levels"
        tests.note = (
            "As in statsmodels, a term that is also in an interaction is tested where the other factor is at zero or "
            "at its reference level. For its average effect, use anova()."
        )
    return tests


def _term_hypotheses(analysis: Analysis, skip_single: bool, combined: Sequence[str]) -> list[tuple[str, Hypothesis]]:
    """The name of each test, and the rows of the identity matrix that select its coefficients."""
    design = analysis.study.linear_design
    names = analysis.study.names
    # Without a formula's terms, each parameter is a term of its own.
    terms = {name: [position] for position, name in enumerate(names)} if design is None else design.terms
    identity = np.eye(len(names))
    basis = analysis.estimates.basis

    hypotheses: list[tuple[str, Hypothesis]] = []
    for name, columns in terms.items():
        is_wanted = len(columns) > 1 or not skip_single
        # A coefficient that a constraint fixes has a row of zeros in the basis, and its term cannot be tested.
        is_free = basis[columns].any(axis=1).all()
        if is_wanted and is_free:
            hypotheses.append((name, identity[columns]))
    for text in combined:
        columns = [column for name in terms if text in name for column in terms[name]]
        hypotheses.append((text, identity[columns]))
    return hypotheses


def pairwise_tests(
    analysis: Analysis, term_name: str, method: str | list[str], alpha: float, factor_labels: Sequence[str] | None
) -> PairwiseTests:
    """The result of ``t_test_pairwise``: a t test of each later level of a factor against each earlier one."""
    design = analysis.study.linear_design
    factors = {} if design is None else design.factors
    if design is None or term_name not in factors:
        advice = suggest(term_name, factors) if factors else "Use t_test."
        raise ValueError(f"{term_name!r} is not a factor of the formula. {advice}")
    levels, coding = factors[term_name]
    if factor_labels is not None:
        if len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} labels.")
        levels = list(factor_labels)

    pairs = list(combinations(range(len(levels)), 2))
    labels = [f"{levels[later]}-{levels[earlier]}" for earlier, later in pairs]
    matrix = np.zeros((len(pairs), len(analysis.df)))
    matrix[:, design.terms[term_name]] = [coding[later] - coding[earlier] for earlier, later in pairs]
    test = t_test(analysis, matrix)
    frame = test.summary_frame(labels, alpha)
    methods = method if isinstance(method, list) else [method]
    for name in methods:
        reject, adjusted = multipletests(np.atleast_1d(test.pvalue), alpha, name)[:2]
        frame[f"pvalue-{name}"] = adjusted
        frame[f"reject-{name}"] = reject

    note = ""
    interacting = " and ".join(design.interacting_factors(term_name))
    if interacting:
        frame.index.name = f"at the reference of {interacting}"
        note = (
            f"As in statsmodels, these are the differences where {interacting} is at zero or at its reference level. "
            "For other values, or their average, use marginal_means(...).contrasts()."
        )
    tests = PairwiseTests(
        result_frame=frame, contrasts=matrix, term=term_name, contrast_labels=labels, term_encoding_matrix=coding
    )
    tests.note = note
    return tests
