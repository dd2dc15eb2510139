"""The check that the rows follow the family, given the random effects. Ordinary misfit must not pass for outliers.

Each statistic is compared with its values in responses that are drawn from each row's own predictive distribution.
"""

from dataclasses import replace

import numpy as np

from robustgee._estimators.generalized.model import PseudoModel
from robustgee._typing import Array

# The draws have at least so many rows in all.
_DRAWN_ROWS = 5000
# A squared deviate counts as at most this, so that outliers cannot pass for overdispersion.
_LARGEST_SQUARE = 4.0
# A departure must be so many standard errors large.
_SIGNIFICANT = 3.1
# The mean square must also be this many times too large, which 5% of outliers do not make it.
_MATERIAL_RATIO = 1.3
# The zeros must be too many by this share of the rows.
_MATERIAL_ZEROS = 0.04
# A row or a level is set aside under this weight, and a predicted count under the second number is as good as none.
_SET_ASIDE = 0.1
_NEARLY_NONE = 0.01


def misfit(model: PseudoModel) -> list[str]:
    if not (model.density.has_far_rows and model.density.step):
        return []
    return _wrong_spread(model) + _levels_of_zeros(model)


def _levels_of_zeros(model: PseudoModel) -> list[str]:
    """A level with many zeros can lose its other counts one by one, as its predicted mean sinks."""
    is_lost = np.maximum(model.weights, model.weights_of_levels) < _SET_ASIDE
    means = model.density.moments(model.centres[:, None])[0]
    count = np.sum(is_lost & (model.density.y > 0)[:, 0] & (means < _NEARLY_NONE * model.density.units())[:, 0])
    if not count:
        return []
    return [
        f"In a level that was rejected for its zeros, {count} positive counts were set aside too, so its predicted "
        "means are near zero. If the zeros have a cause of their own, the family does not allow for it. To keep the "
        "level, use downweight='rows'."
    ]


def _wrong_spread(model: PseudoModel) -> list[str]:
    density = model.density
    generator = np.random.default_rng(0)
    drawn = []
    for _ in range(_DRAWN_ROWS // len(density.y) + 1):
        predictor = generator.normal(model.centres, np.sqrt(model.variances))
        drawn.append(replace(density, y=density.draw(predictor[:, None], generator)))
    squares = np.minimum([model.deviates_of(each) ** 2 for each in (density, *drawn)], _LARGEST_SQUARE)
    zeros = 1.0 * np.array([each.y[:, 0] == 0 for each in (density, *drawn)])

    findings = []
    if _exceeds(squares) and squares[0].mean() > _MATERIAL_RATIO * squares[1:].mean():
        findings.append("they are overdispersed, even without outliers")
    if _exceeds(zeros) and zeros[0].mean() > zeros[1:].mean() + _MATERIAL_ZEROS:
        findings.append(f"they have {zeros[0].sum():.0f} zeros where it expects {zeros[1:].sum(axis=1).mean():.0f}")
    if not findings:
        return []
    remedy = "Use robust_gee with norm='least_squares', which needs only the mean."
    if density.is_bounded:
        remedy = "Give each row a random effect of its own, as in (1 | row), with a column that numbers the rows."
    elif not len(density.further):
        remedy = "Use family='negative_binomial', or add the random slopes that the model lacks."
    return [
        f"Given the random effects, the responses do not follow the family: {', and '.join(findings)}. The estimates "
        f"may be biased, and a robust fit takes ordinary rows for outliers. {remedy}"
    ]


def _exceeds(terms: Array) -> bool:
    """Whether the first row of terms has a clearly larger total than the others."""
    differences = terms[0] - terms[1:].mean(axis=0)
    return bool(differences.sum() > _SIGNIFICANT * np.sqrt(differences @ differences))
