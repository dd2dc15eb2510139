"""Score functions, which set how much influence a residual has on the fit."""

from robustgee.norms._base import Norm
from robustgee.norms._m import Hampel, Huber, LeastSquares, Median, Quantile, TrimmedMean, Tukey, Winsorized
from robustgee.norms._rank import NormalScores, RankScores, Wilcoxon

__all__ = [
    "Hampel",
    "Huber",
    "LeastSquares",
    "Median",
    "Norm",
    "NormalScores",
    "Quantile",
    "RankScores",
    "TrimmedMean",
    "Tukey",
    "Wilcoxon",
    "Winsorized",
]
