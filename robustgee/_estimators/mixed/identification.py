"""Which variance parameters the design identifies.

A direction d of theta is flat if ``sum of d_k V_k`` is zero, so that the covariance of the responses does not change
along it. The fit and its tests are then sound, and only some of the reported variances are arbitrary. An example is
the correlation of two arms' effects, when no subject is in both arms.

A direction is confounded if V changes only within the span of the fixed effects. The residuals then say nothing of it,
though the standard errors depend on it. An example is a factor that is both fixed and random.

Both are read from the products of the ``V_k`` with a few random vectors.
"""

from typing import NamedTuple, Self

import numpy as np

from robustgee._estimators.conditional.normal import NormalModel
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array

# There are as many random vectors as hold about this many numbers, within the two bounds.
_PROBE_CELLS = 20_000
_FEWEST_PROBES = 1
_MOST_PROBES = 8

# With a common seed such as 0, a simulated covariate could be one of the vectors.
_PROBE_SEED = (271828, 314159)
# Among products of unit length, a combination that is shorter than this is zero. Some derivatives are numerical.
_ZERO = 1e-5
# A function depends on a flat direction if it has this share of its gradient there.
_DEPENDS = 1e-3


class Identification(NamedTuple):
    """Columns that span the ``flat`` directions of theta, and any parameter that is ``confounded``."""

    flat: Array
    confounded: int | None

    @classmethod
    def of(cls, model: NormalModel) -> Self:
        design = model.design
        n_rows = len(design)
        n_probes = int(np.clip(_PROBE_CELLS // n_rows, _FEWEST_PROBES, _MOST_PROBES))
        probes = np.random.default_rng(_PROBE_SEED).standard_normal((n_rows, n_probes))
        inverse = invert(gram(design))

        def residuals_of(values: Array) -> Array:
            return values - design @ (inverse @ (design.T @ values))

        derivatives = model.derivatives
        products = list(derivatives.multiply(residuals_of(probes)))
        # A product that is zero but for rounding must not be stretched to unit length.
        lengths = np.maximum([np.linalg.norm(product) for product in products], 1e-6 * np.sqrt(n_rows))
        unseen = _null_space([residuals_of(product) for product in products], lengths)
        if not unseen.size:
            return cls(unseen, None)

        products = list(derivatives.multiply(probes))
        flat = _null_space(products, np.maximum([np.linalg.norm(product) for product in products], lengths))
        if flat.shape[1] >= unseen.shape[1]:
            return cls(flat, None)
        beyond_flat = unseen - flat @ (flat.T @ unseen)
        return cls(flat, int(np.linalg.norm(beyond_flat, axis=1).argmax()))


def _null_space(products: list[Array], lengths: Array) -> Array:
    """Orthonormal columns that span the combinations of the products which are zero."""
    columns = np.array([product.ravel() for product in products]) / lengths[:, None]
    squares, axes = np.linalg.eigh(columns @ columns.T)
    return np.linalg.qr(axes[:, squares < _ZERO**2] / lengths[:, None])[0]


def depends_on(flat: Array, gradients: Array) -> Array:
    """For each row of gradients in theta, whether its function changes along a flat direction."""
    return np.linalg.norm(gradients @ flat, axis=1) > _DEPENDS * np.linalg.norm(gradients, axis=1)
