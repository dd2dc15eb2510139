"""Tests of hypotheses about the coefficients."""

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
from robustgee._data.design import Design
from robustgee._data.formulas import factor_codes
from robustgee._inference.constraints import describe, independent_rows, parse_hypothesis
from robustgee._inference.hypotheses import HypothesisTest, wald
from robustgee._messages import suggest
from robustgee._statsmodels.outputs import Contrasts, PairwiseTests, TermTests
from robustgee._typing import Array, Hypothesis

# Pickles from version 0.1 look for Contrasts in this module.

# A numerical derivative moves each parameter by this share of its standard error.
_STEP = 1e-4


def refuse_covariance(*given: object) -> None:
    if any(value is not None for value in given):
        raise ValueError(
            "A covariance or its rank cannot be passed to a test, since the reference distribution depends on it. "
            "Use get_robustcov_results(cov_type) and test on that."
        )


def joint_hypothesis(analysis: Analysis, hypothesis: Hypothesis) -> tuple[Array, Array, str]:
    """Its independent rows and their values, and the whole of it in words."""
    matrix, values = parse_hypothesis(hypothesis, analysis.study.names)
    null = ", ".join(describe(matrix, values, analysis.study.names))
    return *independent_rows(matrix, values, analysis.estimates.basis), null


def t_test(analysis: Analysis, hypothesis: Hypothesis, use_t: bool | None = None) -> Contrasts:
    matrix, values = parse_hypothesis(hypothesis, analysis.study.names)
    analysis.note_approximate_df(matrix)
    if use_t and not analysis.uses_t:
        raise ValueError(f"cov_type={analysis.cov_type.name!r} has no t reference. Use the default cov_type.")
    df = np.full(len(matrix), np.inf) if use_t is False else analysis.df_of(matrix)
    nulls = describe(matrix, values, analysis.study.names)
    return Contrasts(nulls, matrix @ analysis.estimates.params, values, analysis.errors(matrix), df)


def wald_test(analysis: Analysis, hypothesis: Hypothesis, use_f: bool | None = None) -> HypothesisTest:
    matrix, values, null = joint_hypothesis(analysis, hypothesis)
    effect = matrix @ analysis.estimates.params - values
    if use_f is False:
        large_sample = replace(analysis.covariance, leverage=None, df=np.inf)
        return wald("Wald test", null, effect, matrix @ analysis.estimates.basis, large_sample)
    test = analysis.wald("Wald test", null, effect, matrix)
    if use_f and test.distribution == "chi2":
        df_resid = analysis.estimates.n_rows - analysis.estimates.basis.shape[1]
        return replace(test, statistic=test.fvalue, df_denom=df_resid)
    return test


def delta_method(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> tuple[Array, Array]:
    """A function's values at the estimates, and their derivatives in the parameters."""

    def value(params: Array) -> Array:
        found: Any = func(_Params(params, analysis.study.names))
        return np.asarray(list(found.values()) if isinstance(found, Mapping) else found, dtype=float).ravel()

    params = analysis.estimates.params
    effect, steps = value(params), _STEP * np.maximum(analysis.bse, 1e-6 * np.abs(params)) + 1e-300
    jacobian = approx_fprime(params, value, 2 * steps, centered=True).reshape(len(effect), len(params))
    if not (np.isfinite(effect).all() and np.isfinite(jacobian).all()):
        raise ValueError("func is not finite at the fitted parameters.")
    return effect, jacobian


def labels_of(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> pd.Index:
    found: Any = func(_Params(analysis.estimates.params, analysis.study.names))
    if isinstance(found, Mapping | pd.Series):
        return pd.Index(list(found.keys()))
    name, count = getattr(func, "__name__", "func").replace("<lambda>", "func"), np.size(found)
    return pd.Index([name] if count == 1 else [f"{name}[{place}]" for place in range(count)])


def nonlinear_wald_test(analysis: Analysis, func: Callable[[pd.Series], ArrayLike]) -> HypothesisTest:
    effect, jacobian = delta_method(analysis, func)
    scaled = jacobian * analysis.bse
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(scaled, 1e-6) < len(effect):
        raise ValueError("Some value of func is constant or follows from the others. Remove it.")
    name = getattr(func, "__name__", "func").replace("<lambda>", "func")
    return analysis.wald("Nonlinear Wald test", f"{name}(params) = 0", effect, jacobian)


def term_tests(
    analysis: Analysis, skip_single: bool, extra: Sequence[tuple[str, Hypothesis]], combined: Sequence[str]
) -> TermTests:
    design, names, basis = analysis.study.linear_design, analysis.study.names, analysis.estimates.basis
    terms, identity = (
        {name: [i] for i, name in enumerate(names)} if design is None else design.terms,
        np.eye(len(names)),
    )
    wanted = {name: columns for name, columns in terms.items() if len(columns) > 1 or not skip_single}
    tests = [(name, identity[columns]) for name, columns in wanted.items() if basis[columns].any(axis=1).all()]
    for part in combined:
        tests.append((part, identity[[i for name, columns in terms.items() if part in name for i in columns]]))
    results = [(name, wald_test(analysis, matrix)) for name, matrix in [*tests, *extra]]
    table = pd.DataFrame(
        [(test.statistic, test.pvalue, test.df_num, test.df_denom) for _, test in results],
        index=[name for name, _ in results],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"],
    )
    found = TermTests(
        None, "F" if analysis.uses_t else "chi2", None, table=table if analysis.uses_t else table.iloc[:, :3]
    )
    if design is not None and any(_partners(design, term) for term in terms):
        table.index.name = found.table.index.name = "at reference levels"
        found.note = (
            "As in statsmodels, a term that is also in an interaction is tested where the other factor is at zero or "
            "at its reference level. For its average effect, use anova()."
        )
    return found


def _partners(design: Design, term: str) -> list[str]:
    """The other factors that this term interacts with."""
    own, factors = (
        set(factor_codes(f"~ {term}") or [term]),
        (set(factor_codes(f"~ {name}") or ()) for name in design.terms),
    )
    return sorted({factor for others in factors if own < others for factor in others - own})


def pairwise_tests(
    analysis: Analysis, term_name: str, method: str | list[str], alpha: float, factor_labels: Sequence[str] | None
) -> PairwiseTests:
    design = analysis.study.linear_design
    factors = {} if design is None else design.factors
    if design is None or term_name not in factors:
        raise ValueError(
            f"{term_name!r} is not a factor of the formula. "
            + (suggest(term_name, factors) if factors else "Use t_test.")
        )
    levels, coding = factors[term_name]
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"factor_labels must have {len(levels)} labels.")
    levels = list(levels if factor_labels is None else factor_labels)
    pairs = list(combinations(range(len(levels)), 2))
    matrix = np.zeros((len(pairs), len(analysis.df)))
    matrix[:, design.terms[term_name]] = [coding[second] - coding[first] for first, second in pairs]
    labels, test = [f"{levels[second]}-{levels[first]}" for first, second in pairs], t_test(analysis, matrix)
    frame = test.summary_frame(labels, alpha)
    for name in method if isinstance(method, list) else [method]:
        reject, adjusted = multipletests(np.atleast_1d(test.pvalue), alpha, name)[:2]
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
    note = ""
    if partners := " and ".join(_partners(design, term_name)):
        frame.index.name = f"at the reference of {partners}"
        note = (
            f"As in statsmodels, these are the differences where {partners} is at zero or at its reference level. "
            "For other values, or their average, use marginal_means(...).contrasts()."
        )
    found = PairwiseTests(
        result_frame=frame, contrasts=matrix, term=term_name, contrast_labels=labels, term_encoding_matrix=coding
    )
    found.note = note
    return found


class _Params(pd.Series):
    """Parameters that take a position where pandas would insist on a name."""

    def __getitem__(self, key: object) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)
