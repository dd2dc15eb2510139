"""The layer of the results that tests hypotheses."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from robustgee._inference import restricted
from robustgee._inference.hypotheses import HypothesisTest, quadratic_form, refer, wald
from robustgee._messages import suggest, warn
from robustgee._results.estimates import Estimates
from robustgee._results.tables import Summary, critical_value, estimates_frame, estimates_table, ratio, two_sided
from robustgee._typing import Array


def parse_hypothesis(hypothesis: Any, names: list[str]) -> tuple[Array, Array]:
    """The matrix and values of ``matrix @ params = values``, from any form that statsmodels takes."""
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and set(hypothesis.columns) == set(names):
        hypothesis = hypothesis[names].to_numpy()
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        origin = getattr(error, "origin", None)
        if origin is None:
            raise ValueError(
                f"The hypothesis must be a string, or a matrix with {len(names)} columns. {error}"
            ) from None
        word = (
            origin.code[origin.start :].replace("=", ",").split(",")[0].strip()
            if origin.start
            else origin.code.split("=")[0].strip()
        )
        raise ValueError(
            f"The hypothesis {origin.code!r} cannot be read: {error.args[0]}. {suggest(word, names)}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def describe(row: Array, value: float, names: list[str]) -> str:
    terms = [
        f"{'-' if row[i] < 0 else '+'} {'' if abs(row[i]) == 1 else f'{abs(row[i]):g} '}{names[i]}"
        for i in np.flatnonzero(row)
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"


def independent_rows(matrix: Array, values: Array, basis: Array) -> tuple[Array, Array]:
    """Drop the rows that the others imply. Raise if any contradicts them or cannot vary."""
    contrasts = matrix @ basis
    size = np.linalg.norm(contrasts, axis=1)
    if (size <= 1e-12 * (np.abs(matrix) @ np.linalg.norm(basis, axis=1))).any():
        raise ValueError("The hypothesis has a row that is empty, or that the fit's own constraints already fix.")
    _, triangle, order = linalg.qr((contrasts / size[:, None]).T, mode="economic", pivoting=True)
    kept = np.sort(order[: (np.abs(triangle.diagonal()) > 1e-13).sum()])
    implied = np.linalg.lstsq(matrix[kept].T, matrix.T, rcond=None)[0].T
    if len(kept) < len(matrix) and not (
        np.allclose(implied @ values[kept], values) and np.allclose(implied @ matrix[kept], matrix)
    ):
        raise ValueError("The rows of the hypothesis contradict each other or the fit's own constraints.")
    return matrix[kept], values[kept]


class Contrasts(ContrastResults):
    """t tests, each with its own degrees of freedom. With one row the members are scalars."""

    def __init__(self, nulls: list[str], effect: Array, values: Array, error: Array, df: Array) -> None:
        self.effect, self.sd, self.c_names = effect, error, nulls
        self._values, self._df = values, df
        self.tvalue = ratio(effect - values, error)
        self.distribution = "norm" if np.isinf(df).all() else "t"
        self.statistic, self.pvalue, self.df_denom = (
            float(value[0]) if len(effect) == 1 else value for value in (self.tvalue, two_sided(self.tvalue, df), df)
        )
        self.df_num = 1

    def conf_int(self, alpha: float = 0.05) -> Array:
        reach = critical_value(self._df, alpha) * self.sd
        return np.column_stack([self.effect - reach, self.effect + reach])

    def _frame(self, names: Any, alpha: float) -> pd.DataFrame:
        return estimates_frame(names or self.c_names, self.effect, self.sd, self._df, alpha, self._values)

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        frame = self._frame(xname, alpha)
        return frame.rename(columns=dict(zip(frame.columns[4:6], ("Conf. Int. Low", "Conf. Int. Upp."), strict=True)))

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Summary:
        return Summary([estimates_table(self._frame(xname, alpha), "Test for Constraints" if title is None else title)])

    def __repr__(self) -> str:
        return str(self)


def _own_covariance(*given: Any) -> None:
    if any(value is not None for value in given):
        raise ValueError(
            "A covariance or its rank cannot be passed to a test, since the reference distribution depends on it. "
            "Use get_robustcov_results(cov_type) and test on that."
        )


class Testing(Estimates):
    def _hypothesis(self, hypothesis: Any) -> tuple[Array, Array, str]:
        matrix, values = parse_hypothesis(hypothesis, self._names)
        null = ", ".join(describe(row, value, self._names) for row, value in zip(matrix, values, strict=True))
        return *independent_rows(matrix, values, self._basis), null

    def _note_approximate_df(self, matrix: Array) -> None:
        if self._live is None and self.use_t and np.isinf(self._covariance.df) and (matrix != 0).sum(axis=1).max() > 1:
            warn("After remove_data() a contrast takes the fewest degrees of freedom among its coefficients.")

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Contrasts:
        """Test each row of a linear hypothesis by itself. ``use_t=False`` refers it to the normal."""
        _own_covariance(cov_p)
        matrix, values = parse_hypothesis(r_matrix, self._names)
        self._note_approximate_df(matrix)
        if use_t and not self.use_t:
            raise ValueError(f"cov_type={self.cov_type!r} has no t reference. Use the default cov_type.")
        df = np.full(len(matrix), np.inf) if use_t is False else self._df_of(matrix)
        nulls = [describe(row, value, self._names) for row, value in zip(matrix, values, strict=True)]
        return Contrasts(nulls, matrix @ self.params, values, self._errors(matrix @ self._basis), df)

    def _wald(self, name: str, null: str, effect: Array, matrix: Array) -> HypothesisTest:
        contrasts = matrix @ self._basis
        if self._live is not None or np.isfinite(self._covariance.df) or not self.use_t:
            return wald(name, null, effect, contrasts, self._covariance)
        self._note_approximate_df(np.abs(matrix).sum(axis=0, keepdims=True))
        form = quadratic_form(effect, contrasts @ self._covariance.matrix @ contrasts.T)
        return refer(name, null, form, len(matrix), float(self._df_of(matrix).min()))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: Any = None,
        scalar: Any = True,
    ) -> HypothesisTest:
        """Test a linear hypothesis jointly.

        ``r_matrix`` is a string like ``"t:group = 0, group = 0"``, a matrix, or a pair of a matrix and
        values. ``use_f=False`` gives the large-sample chi-square, whatever the covariance.
        """
        _own_covariance(cov_p, invcov, df_constraints)
        matrix, values, null = self._hypothesis(r_matrix)
        if use_f is False:
            large_sample = replace(self._covariance, leverage=None, df=np.inf)
            return wald("Wald test", null, matrix @ self.params - values, matrix @ self._basis, large_sample)
        return self._wald("Wald test", null, matrix @ self.params - values, matrix)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> HypothesisTest:
        """The same as ``wald_test``. Its ``fvalue`` is on the scale of an F under any covariance."""
        return self.wald_test(r_matrix, cov_p, invcov)

    def score_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a linear hypothesis from the fit under that hypothesis. It serves every estimator."""
        return restricted.score_test(self._fit, *self._hypothesis(hypothesis), self.cov_type)

    def drop_in_dispersion_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a linear hypothesis by how much it raises the objective.

        It serves rank fits, and Gaussian M-fits under independence or least squares.
        """
        return restricted.drop_test(self._fit, *self._hypothesis(hypothesis), self.cov_type)

    def nonlinear_wald_test(self, func: Callable[[Any], Any]) -> HypothesisTest:
        """Test ``func(params) = 0`` by the delta method. ``params`` can be indexed by name or position."""

        def value(params: Array) -> Array:
            return np.asarray(func(_Params(params, self._names)), dtype=float).ravel()

        effect = value(self.params)
        steps = np.diag(1e-4 * np.maximum(self.bse, 1e-6 * np.abs(self.params)) + 1e-300)
        jacobian = np.column_stack([value(self.params + step) - value(self.params - step) for step in steps]) / (
            2 * steps.diagonal()
        )
        if not (np.isfinite(effect).all() and np.isfinite(jacobian).all()):
            raise ValueError("func is not finite at the fitted parameters.")
        scaled = jacobian * self.bse
        if np.linalg.matrix_rank(
            scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300), 1e-6
        ) < len(effect):
            raise ValueError("Some value of func is constant or follows from the others. Remove it.")
        return self._wald(
            "Nonlinear Wald test",
            f"{getattr(func, '__name__', 'func').replace('<lambda>', 'func')}(params) = 0",
            effect,
            jacobian,
        )

    def _terms(self) -> dict[str, list[int]]:
        design = self.model._dataset.design
        return {name: [i] for i, name in enumerate(self._names)} if design is None or self.model._mean else design.terms

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: Any = True
    ) -> WaldTestResults:
        """A joint Wald test for each term of the formula. The options are statsmodels'."""
        terms, identity = self._terms(), np.eye(len(self.params))
        wanted = {name: columns for name, columns in terms.items() if len(columns) > 1 or not skip_single}
        tests = [
            (name, identity[columns]) for name, columns in wanted.items() if self._basis[columns].any(axis=1).all()
        ]
        for part in combine_terms or ():
            tests.append((part, identity[[i for name, columns in terms.items() if part in name for i in columns]]))
        results = [(name, self.wald_test(matrix)) for name, matrix in [*tests, *(extra_constraints or ())]]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, test.df_num, test.df_denom) for _, test in results],
            index=[name for name, _ in results],
            columns=["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        return WaldTestResults(
            None, "F" if self.use_t else "chi2", None, table=table if self.use_t else table.iloc[:, :3]
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare every two levels of a factor, with p-values adjusted by ``method`` as in statsmodels."""
        design = self.model._dataset.design
        factors = {} if design is None or self.model._mean else design.factors
        if term_name not in factors:
            raise ValueError(
                f"{term_name!r} is not a factor of the formula. "
                + (suggest(term_name, factors) if factors else "Use t_test.")
            )
        levels, coding = factors[term_name]
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} labels.")
        levels = list(levels if factor_labels is None else factor_labels)
        pairs = list(combinations(range(len(levels)), 2))
        matrix = np.zeros((len(pairs), len(self.params)))
        matrix[:, design.terms[term_name]] = [coding[second] - coding[first] for first, second in pairs]
        labels, test = [f"{levels[second]}-{levels[first]}" for first, second in pairs], self.t_test(matrix)
        frame = test.summary_frame(labels, alpha)
        for name in method if isinstance(method, list) else [method]:
            reject, adjusted = multipletests(np.atleast_1d(test.pvalue), alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
        return MultiCompResult(
            result_frame=frame, contrasts=matrix, term=term_name, contrast_labels=labels, term_encoding_matrix=coding
        )


class _Params(pd.Series):
    """Parameters that take a position where pandas would insist on a name."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)
