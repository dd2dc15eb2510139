"""The covariance of the coefficients, and the reference distribution that goes with it."""

from dataclasses import dataclass

import numpy as np

from robustgee._inference.leverage import Leverage
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """``matrix`` is in working coefficients. Degrees of freedom come from ``leverage``, or else equal ``df``."""

    name: str
    matrix: Array
    leverage: Leverage | None = None
    df: float = np.inf
    df_share: float = 1.0
    n_replicates: int = 0
    n_failed: int = 0

    def errors(self, contrasts: Array) -> Array:
        return np.sqrt(np.maximum(((contrasts @ self.matrix) * contrasts).sum(axis=1), 0))

    def df_each(self, contrasts: Array) -> Array:
        if self.leverage is None:
            return np.full(len(contrasts), self.df)
        return np.maximum(self.df_share * self.leverage.df_each(contrasts), 1)

    def wishart_df(self, contrasts: Array) -> float | None:
        if self.leverage is None:
            return None
        # The share applies to the denominator of the F, so that it leaves as many contrasts testable.
        others = len(contrasts) - 1
        denominator = self.leverage.df_joint(contrasts) - others
        return others + min(max(self.df_share * denominator, 1), denominator)
