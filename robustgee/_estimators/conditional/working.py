"""From a working structure to the variance parameters of the conditional fit, and back."""

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import nesting_of, series_of
from robustgee._estimators.conditional.covariance.parameters import Parameters, Term
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.exceptions import FitError

# A structure with no closed form costs the cube of a subject's rows in every round, so the rows are limited to this.
_MOST_MATRIX_ROWS = 300


def parameters_of(structure: WorkingStructure, layout: Layout, is_held: bool) -> Parameters:
    """The structure's variance components if it has them, and otherwise its matrices."""
    factors = nesting_of(layout).groups
    # With no random effect, a subject is still judged by its level.
    intercept_without_variance = Term(factors[0], None, block_sizes=())
    components = structure._components(layout, is_held)
    if components is not None:
        terms = [Term(groups, None) for groups in reversed(factors[: components.n_factors])]
        return Parameters(layout, terms or [intercept_without_variance], serial=components.serial)

    if layout.sizes.max() > _MOST_MATRIX_ROWS:
        raise FitError(
            f"With residuals='conditional', this structure takes subjects of at most {_MOST_MATRIX_ROWS} rows, and one "
            f"has {layout.sizes.max()}. Use cov_struct='exchangeable', 'nested' or 'ar1'."
        )
    return Parameters(layout, [intercept_without_variance], matrix_structure=structure)


def theta_of(structure: WorkingStructure, parameters: Parameters) -> Array:
    """The variance parameters that give this structure's ``dep_params`` and a total variance of 1."""
    theta = parameters.starting_theta(within_share=1.0)
    if parameters.serial:
        theta[parameters.serial_index] = structure.dep_params
    elif parameters.n_linear > 1:
        shares_innermost_first = np.atleast_1d(structure.dep_params)[::-1]
        theta[0] = 1 - shares_innermost_first.sum()
        theta[1 : parameters.n_linear] = shares_innermost_first
    return theta


def structure_of(structure: WorkingStructure, parameters: Parameters, theta: Array) -> WorkingStructure:
    """A copy of the structure with the ``dep_params`` that these variance parameters imply."""
    if parameters.matrix_structure is not None:
        return parameters.matrix_structure
    if parameters.serial:
        step = series_of(parameters.layout)[1].step
        return structure.with_values(dep_params=float(theta[parameters.serial_index]), step=step)
    variances = theta[: parameters.n_linear]
    return structure._with_shares(np.maximum(variances[:0:-1], 0) / variances.sum())
