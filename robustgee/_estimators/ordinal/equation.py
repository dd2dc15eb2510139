"""The estimating equation of an ordinal fit, for its slopes and the thresholds' location.

With X the design, V the variances of the scores s and R the working correlation, it is::

    U = Q's = 0,    Q = V^(-1/2) R^-1 V^(1/2) X

The thresholds keep the shape that the independence fit gave them. With E for the derivative of U in the thresholds,
each subject's score gains E times that subject's influence on the shape.

The shape is not refitted at the new slopes. Its equations ignore the correlation, so they would take any difference
between the two fits for a change of scale, and with a strong covariate that costs more than the correlation gains.
"""

from dataclasses import dataclass

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.dropout import allow_for_dropout
from robustgee._estimators.ordinal.independence import Profile
from robustgee._estimators.ordinal.likelihood import Likelihood
from robustgee._estimators.solution import Equation
from robustgee._estimators.whitening import has_closed_form, weighted_whitening, whitened
from robustgee._numerics.linalg import by_row, cholesky, gram, invert, times
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the rows' scores are combined."""

    structure: WorkingStructure
    #: The square roots of the rows' case and leverage weights.
    root_weights: Array | float
    #: The standard deviation of each row's score.
    spread: Array

    def instruments(self, panel: Panel, design: Array) -> Array:
        """Q, with the rows' weights."""
        scaled = times(self.root_weights * self.spread, design)
        return times(self.root_weights / self.spread, _precision_times(self.structure, panel, scaled))

    def whitened_design(self, panel: Panel, design: Array) -> Array:
        return whitened(self.structure, panel, design, self.root_weights * self.spread)

    def whitened_scores(self, panel: Panel, scores: Array) -> Array:
        return weighted_whitening(self.structure, panel, scores * (self.root_weights / self.spread))


def _precision_times(structure: WorkingStructure, panel: Panel, columns: Array) -> Array:
    """``W' diag(dropout weights) W @ columns``, where W whitens in order of time. Without dropout that is R^-1."""
    if not structure.correlates:
        return columns if panel.dropout_weights is None else by_row(panel.dropout_weights, columns)
    if has_closed_form(structure):
        products = [structure.inverse_times(panel, column) for column in columns.T]
        if products[0] is not None:
            return np.array(products).T
    result = np.empty_like(columns)
    for _, rows in panel.blocks(int(panel.sizes.max()) ** 2):
        whitening = np.linalg.inv(cholesky(structure.working_matrix(panel, rows)))
        innovations = whitening @ columns[rows]
        if panel.dropout_weights is not None:
            innovations *= panel.dropout_weights[rows][:, :, None]
        result[rows] = whitening.transpose(0, 2, 1) @ innovations
    return result


class WorkingEquation:
    """U at one point, under one weighting."""

    def __init__(self, panel: Panel, design: Array, likelihood: Likelihood, weighting: Weighting) -> None:
        self.panel = panel
        self.design = design
        self.likelihood = likelihood
        self.weighting = weighting
        self.instruments = weighting.instruments(panel, design)

    def _bread(self, row_information: Array) -> Array:
        return self.instruments.T @ by_row(row_information, self.design)

    def newton_step(self) -> Array:
        total = self.likelihood.rows.score @ self.instruments
        return invert(self._bread(self.likelihood.row_information)) @ total

    def linearized(self, independence: Profile, leverage: Array | float) -> Equation:
        """The equation for inference, given the fit that the shape came from and any of Mallows' weights."""
        panel = self.panel
        likelihood = self.likelihood
        weighting = self.weighting
        if len(likelihood.thresholds) == 1:
            # Binomial GEE uses the expected information, whereas polr's sandwich uses the observed one.
            bread = self._bread(weighting.spread**2)
            through_shape = np.zeros_like(self.design)
        elif weighting.structure.correlates:
            bread = self._bread(likelihood.row_information)
            through_shape = independence.shape_influences(likelihood.score_derivatives(self.instruments))
        else:
            bread = independence.bread
            through_shape = independence.threshold_terms()
        own_scores = panel.weighted_sums(likelihood.rows.score, self.instruments)
        subject_scores = own_scores + panel.sums(through_shape)

        design = weighting.whitened_design(panel, self.design)
        inverse = invert(bread)
        mean_weight = np.mean(panel.case_weights)
        if weighting.structure.correlates or np.ndim(leverage):
            meat = _model_meat(gram(design, leverage * mean_weight), own_scores, subject_scores)
            naive = inverse @ meat @ inverse.T
        else:
            naive = inverse * mean_weight

        def row_terms() -> Array:
            return by_row(weighting.whitened_scores(panel, likelihood.rows.score), design) + through_shape

        return allow_for_dropout(panel, Equation(design, subject_scores, bread, naive), row_terms)


def _model_meat(model_variance: Array, own_scores: Array, subject_scores: Array) -> Array:
    """The variance of the total score, if the working model gives the variance of U.

    The working model says nothing about the shape. So the subjects' whole scores are regressed on their terms of U,
    and the model's variance replaces the observed one in the part that those explain.
    """
    added = subject_scores - own_scores
    regression = np.linalg.lstsq(own_scores, added, rcond=None)[0]
    transfer = np.eye(len(regression)) + regression
    return transfer.T @ model_variance @ transfer + gram(added - own_scores @ regression)
