"""The precision when factors cross, and the errors are independent.

The factor with the most effects is integrated out first, group by group, as a nested one is. The effects of all the
other factors then share one dense matrix in each independent block. This is the blocked elimination of lme4 and
MixedModels.jl. The dense effects are measured in units of a root L of each level's ``G + A``, so that G may be
singular.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from robustgee._estimators.conditional.covariance.layer_update import RIDGE, LayerUpdate, deletion_factors
from robustgee._estimators.conditional.covariance.level_effects import InnerLevels, LevelEffects, stacked_traces
from robustgee._estimators.conditional.covariance.posterior import Posterior, Stage
from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals, Precision
from robustgee._numerics.crossing import block_diagonal, inverses_from_roots, roots_of_identity_plus
from robustgee._numerics.layers import Layer, stacked_inverse, stacked_product
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array

# The eigenvalues of ``G + A`` are kept above this multiple of the errors' variance, so that L can be inverted.
_LEAST_VARIANCE = 1e-14
# They are kept under this multiple, so that rejected levels whose effects are collinear leave the matrix definite.
_MOST_VARIANCE = 1e9
# A local weight counts as at least this, so that A is finite.
_LEAST_LOCAL_WEIGHT = 1e-14


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


class _DenseLevels(LevelEffects):
    """The levels of a factor in the dense matrix. Their totals are their predicted effects, in units of L.

    The local covariance is ``C0 = G + inverse(J0)``, where J0 is the information under the errors alone. Let N be the
    information of all the dense effects, and M the inverse of ``I + N``, which is their covariance given the rows.
    Dividing a level's own prior out of its block M1 of M leaves the information J and the totals h of everything else:

        L'J L = inverse(M1) (I - M1),    L'h = inverse(M1) m,    for the predicted effects m.

    Then ``b = inverse(J) h`` and ``C = G + inverse(J)``.
    """

    def __init__(self, layer: Layer, local_weights: Array, row_precisions: Array, error_variance: float) -> None:
        self.local_weights = local_weights
        self._layer = layer
        self._identity = np.eye(len(layer.covariance))
        self._ridge = RIDGE * float(row_precisions.max()) * self._identity
        local_information = layer.groups.products(layer.design, by_row(row_precisions, layer.columns))
        inverse_information = stacked_inverse(local_information + self._ridge)[0]
        self._ranks = stacked_traces(inverse_information, local_information)
        self.local_covariances = layer.covariance + inverse_information

        covariances = np.broadcast_to(layer.covariance, inverse_information.shape).copy()
        odds_against = 1 / np.maximum(local_weights, _LEAST_LOCAL_WEIGHT) - 1
        covariances += odds_against[:, None, None] * self.local_covariances
        variances, axes = np.linalg.eigh(covariances)
        deviations = np.sqrt(np.clip(variances, _LEAST_VARIANCE * error_variance, _MOST_VARIANCE * error_variance))
        #: L for each level.
        self.roots = axes * deviations[:, None]
        self._inverse_roots = _transposed(axes / deviations[:, None])
        self._posterior = self._complement = np.empty(0)

    @property
    def columns(self) -> Array:
        """(N, q): the design in units of L."""
        return self._layer.groups.expand(self._layer.design, self.roots)

    def read_blocks(self, places: Array, information: Array, posterior: Array) -> None:
        """Take each level's blocks of M and of ``I - M``, from N and M with their blocks one above the other."""
        width = posterior.shape[1]
        self._posterior = posterior[places[:, :, None], places[:, None, :] % width]
        # This is M N, which keeps its digits where a tiny variance makes M nearly the identity.
        self._complement = posterior[places] @ _transposed(information[places])

    def _in_effects(self, matrices: Array) -> Array:
        """Information in units of L, carried over to the units of the effects."""
        return stacked_product(stacked_product(_transposed(self._inverse_roots), matrices), self._inverse_roots)

    @cached_property
    def _inverse_posterior(self) -> Array:
        return stacked_inverse(self._posterior)[0]

    @cached_property
    def _information(self) -> Array:
        return self._in_effects(stacked_product(self._inverse_posterior, self._complement))

    @cached_property
    def inverse_covariances(self) -> Array:
        inflation = self._identity + stacked_product(self._layer.covariance[None], self._information)
        return stacked_product(self._information, stacked_inverse(inflation)[0])

    @property
    def precision_blocks(self) -> Array:
        return self._in_effects(self._complement)

    @property
    def ranks(self) -> Array:
        return self._ranks

    @cached_property
    def _local_shares(self) -> Array | None:
        return self._mean_eigenvalues(stacked_traces(self.local_covariances, self.inverse_covariances))

    @cached_property
    def _to_effects(self) -> Array:
        to_totals = stacked_product(_transposed(self._inverse_roots), self._inverse_posterior)
        return stacked_product(stacked_inverse(self._information + self._ridge)[0], to_totals)

    def estimated_effects(self, totals: Array) -> Array:
        return stacked_product(self._to_effects, totals)

    def predicted_effects(self, totals: Array) -> Array:
        return stacked_product(self.roots, totals)


class CrossedPrecision(Precision):
    """The eliminated layer updates the conditional residuals, and the dense effects then do so together.

    With Z for the dense design, the ``couplings`` X are its totals in the eliminated layer. Row j of Z minus its
    ordinary prediction from that layer is ``y_j = z_j - X'T z0_j``, where ``z0_j`` is the row of the layer's own
    design.
    """

    def _absorb_layers(self, added_variances: Array) -> Array:
        covariance = self.covariance
        assert covariance.crossing is not None
        crossing = self._crossing = covariance.crossing
        variance = covariance.errors.variance
        self._row_precisions = 1 / (variance + added_variances)

        first = covariance.layers[crossing.eliminated]
        update = LayerUpdate(first, first.design, variance, added_variances, self.local_weights[crossing.eliminated])
        self._update = update
        self._first_precisions = 1 / (update.conditional_variances + added_variances)

        self._dense = {
            position: _DenseLevels(
                covariance.layers[position], self.local_weights[position], self._row_precisions, variance
            )
            for position in crossing.places
        }
        codes = {position: covariance.layers[position].groups.code for position in self._dense}
        self._design = crossing.design(codes, {position: levels.columns for position, levels in self._dense.items()})
        self._couplings = first.groups.matrix(update.weighted_design) @ self._design
        information = crossing.information(
            self._design, self._row_precisions, self._couplings, update.posterior_covariance
        )
        roots = roots_of_identity_plus(information)
        self._log_pivots = 2 * np.log(np.einsum("bii->bi", roots)).ravel()
        self._posterior = inverses_from_roots(roots)
        del roots
        for position, levels in self._dense.items():
            levels.read_blocks(
                crossing.places[position], information.reshape(-1, crossing.width), self._stacked_posterior
            )
        del information

        explained, outer_covariances = self._explained_variances()
        self.levels = list(self._dense.values())
        self.levels.insert(crossing.eliminated, InnerLevels(update, outer_covariances))
        self._deletion_factors = deletion_factors(self._first_precisions, explained)
        return update.conditional_variances + explained * self._deletion_factors

    @property
    def _stacked_posterior(self) -> Array:
        return self._posterior.reshape(-1, self._crossing.width)

    def _explained_variances(self) -> tuple[Array, Array]:
        """The variance that the dense effects give to each row's prediction, and each eliminated group's ``X M X'``."""
        update = self._update
        groups = update.layer.groups
        n_rows = len(groups.code)
        entries = self._design.data.reshape(n_rows, -1)
        places = self._design.indices.reshape(n_rows, -1)
        columns = places % self._crossing.width
        posterior = self._stacked_posterior
        coupled = (self._couplings @ posterior).reshape(-1, groups.count, self._crossing.width)

        # These are z'M z and X M z for each row. A row has only a few dense effects.
        own = np.zeros(n_rows)
        shared = np.zeros((n_rows, len(coupled)))
        for entry, place, column in zip(entries.T, places.T, columns.T, strict=True):
            own += entry * np.einsum("ns,ns->n", posterior[place[:, None], columns], entries)
            shared += (entry * coupled[:, groups.code, column]).T
        outer_covariances = update.totals(shared)

        loadings = groups.expand(update.layer.design, update.posterior_covariance)
        through_groups = groups.expand(loadings, outer_covariances)
        explained = own + np.einsum("nq,nq->n", through_groups - 2 * shared, loadings)
        return update.scaled_for_deletion(np.maximum(explained, 0)), outer_covariances

    def _leave_one_out(self, values: Array) -> ConditionalResiduals:
        update = self._update
        first_residuals = update.updated(values, update.effects(update.totals(values)))
        scores = self._design.T @ by_row(self._first_precisions, first_residuals)
        dense_effects = self._crossing.multiply(self._posterior, scores)

        rest = values - self._design @ dense_effects
        first_totals = update.totals(rest)
        residuals = update.updated(rest, update.effects(first_totals))
        residuals *= self._deletion_factors[:, None]
        totals = [dense_effects[places] for places in self._crossing.places.values()]
        totals.insert(self._crossing.eliminated, first_totals)
        return ConditionalResiduals(residuals, totals)

    def _log_det_terms(self) -> Array:
        terms = -np.log(self._row_precisions)
        self._update.add_log_dets(terms)
        for position, levels in self._dense.items():
            local_log_dets = np.log(stacked_inverse(levels.local_covariances)[1])
            log_dets = self._log_pivots[self._crossing.places[position]].sum(axis=1)
            terms[self.covariance.layers[position].groups.first_rows] += (
                log_dets - (1 - levels.local_weights) * local_log_dets
            )
        return terms

    def trace_with_errors(self) -> float:
        return self.covariance.errors.variance * float(self.covariance.scaled(self.diagonal, 2).sum())

    def posterior(self) -> Posterior:
        crossing = self._crossing
        maps: dict[int, sparse.sparray | None] = {}
        for position, levels in self._dense.items():
            places = crossing.places[position].T.ravel()
            shape = (len(places), self._design.shape[1])
            to_places = sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), shape)
            maps[position] = block_diagonal(levels.roots) @ to_places
        first = Stage({crossing.eliminated: None}, block_diagonal(self._update.posterior_covariance), [])
        return Posterior([first, Stage(maps, self._posterior, [self._couplings], crossing)])
