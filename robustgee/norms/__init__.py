"""Score functions: how much say a residual gets."""

from robustgee.norms._m import Hampel, Huber, LeastSquares, Median, Norm, TrimmedMean, Tukey, Winsorized
from robustgee.norms._rank import NormalScores, RankScores, Wilcoxon

__all__ = [
    "Hampel",
    "Huber",
    "LeastSquares",
    "Median",
    "Norm",
    "NormalScores",
    "RankScores",
    "TrimmedMean",
    "Tukey",
    "Wilcoxon",
    "Winsorized",
]

# Pickles name the public path, so the private files can move.
for _name in __all__:
    globals()[_name].__module__ = __name__
