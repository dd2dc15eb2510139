"""The MMRM at one value of its parameters: the derivatives of its covariance, and a scoring step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import linalg

from robustgee._estimators.conditional.covariance.errors import Errors, ResponseCovariance
from robustgee._estimators.conditional.covariance.nested import NestedPrecision
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals, Precision
from robustgee._estimators.conditional.normal import Curvature, NormalModel
from robustgee._estimators.conditional.search.scoring import Derivatives
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.mmrm.errors import ErrorsPrecision, VisitErrors, VisitLeaveOneOut
from robustgee._estimators.mmrm.frames import Frames
from robustgee._estimators.mmrm.structures import VisitCovariance
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array
from robustgee.norms import Norm

SIMPLER = "Use a simpler cov_struct, such as 'toeplitz', 'ar1' or 'exchangeable', and leave out any cov_by."
SINGULAR = (
    "The estimated covariance of the visits is singular: there are too few subjects for it, some visit follows "
    f"exactly from the others, or most responses are tied. {SIMPLER}"
)
# A covariance is singular if some combination of the visits has less variance than this, in the fit's unit.
_LEAST_VARIANCE = 1e-10
# Under this condition number, a covariance is nowhere near singular.
_WELL_CONDITIONED = 100.0
# In one step, every combination of the visits keeps at least this share of its variance.
_KEPT_SHARE = 0.25
# A step that would take more is damped, by adding these multiples of the information of complete data in turn.
_DAMPINGS = 4.0 ** np.arange(-8, 20)
# In one step, a parameter of the correlation moves at most this far.
_LONGEST_STEP = 1.0
# The log of a range has no information once the correlations vanish. This much lets it come to rest.
_LEAST_INFORMATION = 1e-8
# The correlation of neighbouring visits starts at no less than this.
_LEAST_FIRST_CORRELATION = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitParameters(Parameters):
    """Theta holds the structure's parameters for each arm in turn. The one term has no variance."""

    structure: VisitCovariance
    frames: Frames

    @cached_property
    def size(self) -> int:
        return len(self.starting_theta(0.5))

    @property
    def has_free_spreads(self) -> bool:
        return self.structure.by_visit or self.frames.n_arms > 1

    def _errors(self, theta: Array) -> Errors:
        return VisitErrors(self.layout, theta[0], self.frames, self.structure.matrices(theta, self.frames))

    def starting_theta(self, within_share: float, variances: Array | None = None) -> Array:
        """``variances`` has a row for each arm and a column for each slot. They are all 1 by default."""
        if variances is None:
            variances = np.ones((self.frames.n_arms, self.frames.grid.n_visits))
        neighbours = max(1 - within_share, _LEAST_FIRST_CORRELATION)
        return np.concatenate([self.structure.first_values(of_arm, neighbours) for of_arm in variances])

    def in_parts(self, n_columns: int) -> Iterator[tuple[slice, Parameters]]:
        yield slice(None), self


@dataclass(frozen=True, eq=False)
class VisitDerivatives(Derivatives):
    """The same derivatives as for any other V, from sums of the subjects' small matrices."""

    parameters: VisitParameters

    @property
    def _frames(self) -> Frames:
        return self.parameters.frames

    @property
    def _of_errors(self) -> VisitLeaveOneOut:
        return cast(Any, self.precision).of_errors

    @cached_property
    def of_frames(self) -> Array:
        """(F, k, m, m): each frame's ``V_k``, for the k parameters of its arm."""
        return self.parameters.structure.derivatives(self.theta, self._frames)

    @cached_property
    def precisions(self) -> Array:
        """(K, m, m): each subject's P. Its weight u removes the share ``1 - u`` of the information on its level."""
        precisions = self._of_errors.inverses()
        weights = self.precision.subject_weights
        reduced = np.flatnonzero(weights < 1)
        sums = precisions[reduced].sum(axis=2)
        factors = (1 - weights[reduced]) / sums.sum(axis=1)
        precisions[reduced] -= factors[:, None, None] * sums[:, :, None] * sums[:, None, :]
        return precisions

    def along(self, directions: Array, values: Array) -> Iterator[Array]:
        frames = self._frames
        for direction in directions:
            weights = direction.reshape(frames.n_arms, -1)[frames.arms]
            yield frames.multiply(np.einsum("fk,fkab->fab", weights, self.of_frames), values)

    def multiply(self, values: Array) -> Iterator[Array]:
        return self.along(np.eye(len(self.theta)), values)

    def outer_products(self, values: Array) -> Array:
        """(K, m, m): each subject's ``X X'``, for its rows X of the (N, k) values."""
        table = self._frames.grid.widen(values)
        return table @ table.transpose(0, 2, 1)

    def traces_with(self, matrices: Array) -> Array:
        """For each parameter, the sum over the subjects of ``trace(A V_k)``, from their (K, m, m) matrices A."""
        frames = self._frames
        if frames.are_arms:
            return self._traces_with_sums(lambda subjects: matrices[subjects].sum(axis=0))
        terms = np.einsum("ukab,uab->uk", self.of_frames[frames.code], matrices)
        return np.concatenate([terms[subjects].sum(axis=0) for subjects in frames.subjects_of_arms])

    def _traces_with_sums(self, sum_of: Callable[[Array | slice], Array]) -> Array:
        """The same where the frames are the arms, from a function that sums A over some subjects."""
        sums = [sum_of(subjects) for subjects in self._frames.subjects_of_arms]
        return np.einsum("fkab,fab->fk", self.of_frames, sums).ravel()

    def quadratic_forms(self, values: Array) -> Array:
        if not self._frames.are_arms:
            return self.traces_with(self.outer_products(values))
        table = self._frames.grid.widen(values).transpose(0, 2, 1)
        return self._traces_with_sums(lambda subjects: gram(table[subjects].reshape(-1, table.shape[2])))

    def traces(self) -> Array:
        if self._frames.are_arms and self.precision.subject_weights.min() == 1:
            return self._traces_with_sums(self._of_errors.sum_of_inverses)
        return self.traces_with(self.precisions)

    def pair_traces(self, first: Array, second: Array) -> Array:
        """For each two parameters, the sum over the subjects of ``trace(A V_k B V_l)``, from their A and B."""
        frames = self._frames
        n_slots = frames.grid.n_visits
        blocks = []
        for arm, subjects in enumerate(frames.subjects_of_arms):
            if not frames.are_arms:
                changes = self.of_frames[frames.code[subjects]]
                products = first[subjects, None] @ changes, second[subjects, None] @ changes
                blocks.append(np.einsum("ukab,ulba->kl", *products))
                continue
            # The subjects share their derivatives, so the products of the entries of A and B are summed first.
            sums = first[subjects].reshape(-1, n_slots**2).T @ second[subjects].reshape(-1, n_slots**2)
            sums = sums.reshape([n_slots] * 4).transpose(0, 2, 1, 3).reshape(sums.shape)
            changes = self.of_frames[arm].reshape(-1, n_slots**2)
            blocks.append(changes @ sums @ changes.T)
        return blocks[0] if len(blocks) == 1 else linalg.block_diag(*blocks)

    def step_information(self, precision_times_residuals: Array) -> Array:
        """The expected information ``trace(P V_k P V_l) / 2``, which is steadier than the average in small studies."""
        information = self.pair_traces(self.precisions, self.precisions) / 2
        return information + np.diag(_LEAST_INFORMATION / np.maximum(self.theta**2, 1))


@dataclass(frozen=True, eq=False)
class VisitModel(NormalModel):
    parameters: VisitParameters

    @cached_property
    def derivatives(self) -> VisitDerivatives:
        return VisitDerivatives(self.parameters, self.theta, self.precision)

    def _precision_of(
        self, covariance: ResponseCovariance, added_variances: Array, local_weights: list[Array]
    ) -> Precision:
        is_bare = not self.settings.weighs_subjects and local_weights[-1].min() == 1
        return (ErrorsPrecision if is_bare else NestedPrecision)(covariance, added_variances, local_weights)

    def _matrices(self, theta: Array) -> Array:
        return self.parameters.structure.matrices(theta, self.parameters.frames)

    def is_short(self, step: Array) -> bool:
        """Whether a step in theta stays well within the positive definite matrices."""
        frames = self.parameters.frames
        n_variances = self.parameters.structure.n_variances(frames.grid.n_visits)
        if (np.abs(step.reshape(frames.n_arms, -1)[:, n_variances:]) > _LONGEST_STEP).any():
            return False
        return _are_definite(self._matrices(self.theta + step) - _KEPT_SHARE * self._matrices(self.theta))

    def theta_step(
        self, norm: Norm, conditional: ConditionalResiduals, curvature: Curvature, kept_share: float
    ) -> tuple[Array, Array]:
        """Fisher's scoring step. One that is too long is bent towards that of EM, which cannot leave the matrices."""
        matrices = self._matrices(self.theta)
        if not _are_definite(matrices - _LEAST_VARIANCE * np.eye(matrices.shape[1])):
            raise OutOfRange(SINGULAR)
        information = curvature.theta_information
        score = self.theta_score(norm, conditional, curvature)
        step = _solved(information, score)
        if self.is_short(step):
            return step, information
        complete = np.linalg.inv(matrices)[self.parameters.frames.code]
        of_complete = self.derivatives.pair_traces(complete, complete) / 2
        for damping in _DAMPINGS:
            step = _solved(information + damping * of_complete, score)
            if self.is_short(step):
                return step, information
        raise OutOfRange(SINGULAR)

    def presses_on_edge(self, norm: Norm) -> bool:
        """At the end of a fit, whether its steps are short only because a singular matrix is in their way."""
        if np.linalg.cond(self._matrices(self.theta)).max() < _WELL_CONDITIONED:
            return False
        norm = DEFAULT_NORM if norm.downweights else norm
        conditional = self.standardize(norm)[0]
        curvature = self.curvature(conditional)
        step = _solved(curvature.theta_information, self.theta_score(norm, conditional, curvature))
        return not _are_definite(self._matrices(self.theta + step))


def _solved(information: Array, score: Array) -> Array:
    try:
        return invert(information) @ score
    except OutOfRange:
        raise OutOfRange(SINGULAR) from None


def _are_definite(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False
