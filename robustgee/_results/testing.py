"""The results' tests of hypotheses about the coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from robustgee._analysis.analysis import Analysis
from robustgee._inference.testing import restricted
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._reporting import hypotheses
from robustgee._reporting import hypotheses as terms
from robustgee._reporting.estimates import Estimates, with_warnings
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._statsmodels.outputs import Contrasts
from robustgee._typing import Hypothesis

# Pickles from version 0.1 look for Contrasts in this module.


class HypothesisTesting:
    """The methods of the results that test hypotheses about the coefficients."""

    _analysis: Analysis

    def t_test(self, r_matrix: Hypothesis, cov_p: None = None, use_t: bool | None = None) -> Contrasts:
        """Test each row of a linear hypothesis by itself.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, as a string like ``"t:group = 0, group = 0"``, a matrix R for ``R @ params = 0``, or a pair
            of R and the values on the right.
        cov_p : None
            It must be None. To test under another covariance, use :meth:`get_robustcov_results`.
        use_t : bool, optional
            By default the reference distribution is that of ``pvalues``. False uses the normal. True is an error
            under a covariance that has no degrees of freedom.

        Examples
        --------
        The boys' growth in a year is the sum of two coefficients.

        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.t_test("age + age:male = 0").effect.round(2).tolist()
        [0.74]
        """
        _refuse_covariance(cov_p)
        return with_warnings(hypotheses.t_test(self._analysis, r_matrix, use_t), self._analysis)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """Test all the rows of a linear hypothesis jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, as a string like ``"t:group = 0, group = 0"``, a matrix R for ``R @ params = 0``, or a pair
            of R and the values on the right.
        cov_p, invcov, df_constraints : None
            Only None is accepted. To test under another covariance, use :meth:`get_robustcov_results`.
        use_f : bool, optional
            By default the test is an F if the covariance has degrees of freedom, and a chi-square otherwise. False
            gives the large-sample chi-square, whatever the covariance. True gives an F, which as in statsmodels is on
            the residual degrees of freedom if the covariance has none of its own.
        scalar : bool
            It is accepted as in statsmodels, and has no effect. The statistic and the p-value are always scalars.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> test = results.wald_test("male = 0, age:male = 0")
        >>> test.df_num, round(test.pvalue, 2)
        (2, 0.02)
        """
        _refuse_covariance(cov_p, invcov, df_constraints)
        return with_warnings(hypotheses.wald_test(self._analysis, r_matrix, use_f), self._analysis)

    def f_test(self, r_matrix: Hypothesis, cov_p: None = None, invcov: None = None) -> HypothesisTest:
        """Test a linear hypothesis jointly by an F test. This is :meth:`wald_test` with ``use_f=True``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, written as for :meth:`wald_test`.
        cov_p, invcov : None
            Only None is accepted. To test under another covariance, use :meth:`get_robustcov_results`.
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def combined_test(self, hypothesis: Hypothesis | MarginalContrasts) -> HypothesisTest:
        """Test a linear hypothesis by the robust and the classical fit together.

        The robust test has more power when there are errors in the data, and the classical one when an effect lies in
        the tail, as when a few subjects respond strongly. This test has most of the power of the better one, and holds
        its level, so an analysis plan can name it in advance. Its null hypothesis is that neither the bulk of the data
        nor the mean shows the effect.

        Parameters
        ----------
        hypothesis : str, array_like, tuple or MarginalContrasts
            One restriction or several, given as for :meth:`wald_test`. It may also be a table of this fit's contrasts,
            whose rows are then tested together.

        Returns
        -------
        HypothesisTest
            The combined p-value. Its ``note`` gives those of the two fits.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
        >>> round(results.combined_test("age:male = 0").pvalue, 2)
        0.03
        """
        remedy = "Test the robust fit and the one with norm='least_squares', and double the smaller p-value."
        self._analysis.fit.require_independent_subjects("combined_test", remedy)
        if isinstance(hypothesis, MarginalContrasts):
            test = hypotheses.combined_test_of(*(hypothesis._repeated_on(each) for each in (self, self._classical)))
        elif isinstance(hypothesis, Estimates):
            raise TypeError("combined_test takes a table of contrasts. Call contrasts() on these means.")
        else:
            test = hypotheses.combined_test(self._analysis, hypothesis)
        return with_warnings(test, self._analysis)

    @property
    def _classical(self) -> Any:
        raise NotImplementedError

    def score_test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis by the estimating equation at the fit under that hypothesis.

        It is available for every estimator. The fit under the null can absorb a very large effect as outliers or as
        correlation. The test then warns, and :meth:`wald_test` is the one to use.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            The hypothesis, written as for :meth:`wald_test`.
        """
        analysis = self._analysis
        fit = analysis.fit
        matrix, values, null = hypotheses.joint_hypothesis(analysis, hypothesis)
        return with_warnings(restricted.score_test(fit, matrix, values, null, analysis.sandwich), self._analysis)

    def drop_in_dispersion_test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis by how much it raises the objective function that the fit minimises.

        It is available for rank fits, and for Gaussian M-fits under independence or least squares.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            The hypothesis, written as for :meth:`wald_test`.
        """
        analysis = self._analysis
        fit = analysis.fit
        matrix, values, null = hypotheses.joint_hypothesis(analysis, hypothesis)
        return with_warnings(restricted.drop_test(fit, matrix, values, null, analysis.sandwich), self._analysis)

    def nonlinear_wald_test(self, func: Callable[[pd.Series], ArrayLike]) -> HypothesisTest:
        """Test the hypothesis ``func(params) = 0`` by the delta method.

        Parameters
        ----------
        func : callable
            It takes the coefficients, which can be indexed by name or by position, and returns one number or several.
            Several are tested jointly.

        Examples
        --------
        Do boys grow twice as fast as girls?

        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> test = results.nonlinear_wald_test(lambda b: (b["age"] + b["age:male"]) / b["age"] - 2)
        >>> round(test.pvalue, 1)
        0.3
        """
        return with_warnings(hypotheses.nonlinear_wald_test(self._analysis, func), self._analysis)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test the coefficients of each term of the formula jointly, as statsmodels does.

        A term that is also in an interaction is tested where the other factor is at zero or at its reference level.
        To test its average effect, use :meth:`anova`.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have only one coefficient.
        extra_constraints : list of tuples, optional
            Further tests, each given as a name and a hypothesis.
        combine_terms : list of str, optional
            Each string adds a joint test of all the terms whose names contain it.
        scalar : bool
            It is accepted as in statsmodels, and has no effect.

        Returns
        -------
        WaldTestResults
            The tests. Its ``table`` is a DataFrame with a row for each.
        """
        return with_warnings(
            terms.term_tests(self._analysis, skip_single, extra_constraints or (), combine_terms or ()), self._analysis
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor, with p-values adjusted for multiple comparisons as in statsmodels.

        If the factor is in an interaction, the other factor is at zero or at its reference level. For other values,
        or their average, use the contrasts of :meth:`marginal_means`.

        Parameters
        ----------
        term_name : str
            The factor, as the formula writes it, like ``"C(week)"``.
        method : str or list of str
            One or more of the methods of statsmodels' ``multipletests``. The default is Holm and Sidak's.
        alpha : float
            The significance level of the adjusted tests. The intervals, which are not adjusted, have a confidence
            level of ``1 - alpha``.
        factor_labels : list of str, optional
            A label for each level. The default is the levels themselves.

        Returns
        -------
        MultiCompResult
            The comparisons. Its ``result_frame`` is a DataFrame with a row for each pair of levels.
        """
        return with_warnings(
            terms.pairwise_tests(self._analysis, term_name, method, alpha, factor_labels), self._analysis
        )


def _refuse_covariance(*arguments: object) -> None:
    """Raise if the caller gave any of statsmodels' arguments that replace the covariance or its rank."""
    if any(value is not None for value in arguments):
        raise ValueError(
            "A covariance or its rank cannot be passed to a test, since the reference distribution depends on it. "
            "Use get_robustcov_results(cov_type) and test on that."
        )
