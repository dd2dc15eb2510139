"""The part of a design that ranks can estimate, and the way back to the coefficients."""

from dataclasses import replace

import numpy as np

from robustgee._estimators.solution import Equation
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert, product
from robustgee._typing import Array


class Frame:
    """A whitened design with a constant column added where it lacks one (the thesis's section 3.5.2).

    ``centred`` spans the part that ranks can estimate, with weighted mean 0 and mean square 1. A fit
    ``centred @ slopes + level`` projects back to the coefficients ``back @ [slopes, level]``.
    """

    def __init__(self, design: Array, weights: Array) -> None:
        n_rows, n_coef = design.shape
        self.design, self.weights, self.is_even = design, weights, not np.ptp(weights)
        self._information = gram(design, None if self.is_even else weights)
        basis = inverse_root(self._information / n_rows)
        constant = weights @ design @ basis / n_rows
        rest = 1 - design @ (basis @ constant)
        size = np.sqrt(weights @ rest**2 / n_rows)
        if size > 1e-6:
            constant = np.append(constant, size)
        others = np.linalg.svd(constant[None])[2][1:].T
        self.centred = product(design, basis @ others[:n_coef])
        for column, share in zip(self.centred.T, others[n_coef:].ravel(), strict=False):
            column += share / size * rest
        self.back = basis @ np.column_stack([others, constant])[:n_coef]

    def curvature(self, bread: Array, tau: float) -> Array:
        """In the coefficients: the slopes' part of the bread, with ``N / tau`` for the level."""
        weighted = by_row(self.weights / len(self.weights), self.design)
        slopes, level = self.centred.T @ weighted, weighted.sum(axis=0)
        return slopes.T @ bread[:-1, :-1] @ slopes + np.outer(level, level) * len(self.weights) / tau

    def project(self, equation: Equation) -> Equation:
        """From an equation in the slopes and level to one in the coefficients."""
        information = self._information

        def carried(scores: Array, bread: Array) -> Array:
            return scores @ (information @ self.back @ invert(bread)).T

        return replace(
            equation,
            subject_scores=carried(equation.subject_scores, equation.bread),
            bread=information,
            naive=self.back @ equation.naive @ self.back.T,
            pooled=(carried(equation.model_based().subject_scores[0], equation.model_based().bread), information),
        )
