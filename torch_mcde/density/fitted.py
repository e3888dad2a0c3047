"""`FittedDensity`: what scores, explanations and the module itself ask."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation import Parameters
from torch_mcde.density.normalizer import KnownLogZ, NormalizerMemo, compute_normalizer
from torch_mcde.density.options import Options
from torch_mcde.density.point_set import PointSet, parameter_vector
from torch_mcde.density.probes import measure
from torch_mcde.inputs import is_exporting, is_traced, is_transformed, outside_transforms, to_float64
from torch_mcde.kernels import METRICS


@dataclass(frozen=True, eq=False)
class FittedDensity:
    """An immutable view of a density: its chain, coordinates, parameters and normaliser.

    It holds copies of the module's tensors, so it keeps its answers when the module moves on. Its methods take
    checked ``(M, D)`` tensors, ``x`` in the user's units or ``z`` in the chain's, and answer in float64.

    Attributes:
        point_set: The points, with their chain and interpolation.
        log_bandwidth: As the module holds it: a scalar, or one for each column.
        log_sharpness: As the module holds it.
        memo: The normaliser, once it is known.
        stand_in: Earlier points, whose normaliser is used while ``update`` lets it lag.
    """

    point_set: PointSet
    log_bandwidth: Tensor
    log_sharpness: Tensor
    memo: NormalizerMemo = field(default_factory=NormalizerMemo)
    stand_in: PointSet | None = None

    @property
    def options(self) -> Options:
        return self.point_set.options

    @property
    def points(self) -> Tensor:
        return self.point_set.points

    @property
    def coordinates(self) -> Coordinates:
        return self.point_set.coordinates

    @property
    def chain(self) -> Chain:
        return self.point_set.chain

    @property
    def parameters(self) -> Parameters:
        return self.point_set.parameters(self.log_bandwidth, self.log_sharpness)

    @property
    def log_h(self) -> Tensor:
        return self.parameters.log_h

    @property
    def parameter_vector(self) -> Tensor:
        return parameter_vector(self.log_bandwidth, self.log_sharpness)

    # The density

    def log_prob(self, x: Tensor) -> Tensor:
        """Return ``log f = log q - log Z``, in the user's units."""
        z, log_factor = self.coordinates.to_chain(x)
        return self.point_set.interpolation.log_q(z, self.parameters) + log_factor - self.log_z()

    def log_prob_of_points(self) -> Tensor:
        """Return ``log f`` at the stored points, each one's own weight reduced by the movement bias."""
        return self._from_degrees(self.chain.log_degrees(self.log_h), self.point_set.log_factors)

    def nll(self) -> Tensor:
        """Return the loss, equation 2.7 over N."""
        weights = to_float64(self.point_set.weights)
        log_prob = self.log_prob_of_points().where(weights > 0, 0.0)
        return -(log_prob * weights).sum() / weights.sum()

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw ``(n, D)`` rows, in the user's units and dtype."""
        active = self.point_set.interpolation.sample(n, self.parameters, rng)
        flat = active.new_tensor(rng.standard_normal((n, len(self.coordinates.flat))))
        return self.coordinates.to_user(active, flat)

    # Stored and new rows on one scale, for the anomaly scores

    def leave_one_out_log_prob(self) -> Tensor:
        """Return for each stored point the `log_prob_as_point` that the other points give it."""
        log_degrees = self.chain.log_kde_of_others(self.log_h) - self.chain.log_weight_of_others
        return self._from_degrees(log_degrees, self.point_set.log_factors)

    def log_prob_as_point(self, x: Tensor) -> Tensor:
        """Return the ``log f`` that each row would have as a point of the chain.

        For the smooth interpolation that is `log_prob`. For the others it stays finite where they are zero.
        """
        z, log_factor = self.coordinates.to_chain(x)
        return self._from_degrees(self.chain.log_kde(z, self.log_h), log_factor)

    def place_unknown(self, x: Tensor) -> Tensor:
        """Return the rows with those moved far out that have a category which the points lack."""
        return self.coordinates.place_unknown(x, METRICS[self.options.metric].p)

    def expected_step(self, z: Tensor, leave_out: Tensor | None = None) -> Tensor:
        """Return the mean of the chain's first step from each row. Row i cannot step to point ``leave_out[i]``."""
        return self.chain.expected_step(z, self.log_h, leave_out)

    def nearest_points(self, z: Tensor, k: int, leave_out: Tensor | None = None) -> Tensor:
        """Return the ``(M, k)`` indices of the nearest points that have weight, the nearest first."""
        chain = self.chain
        candidates = self.weighted_rows
        if len(candidates) == chain.size:
            return chain.reducer.nearest(z, chain.z, k, leave_out)
        if leave_out is None:
            return candidates[chain.reducer.nearest(z, chain.z[candidates], k)]
        found = candidates[chain.reducer.nearest(z, chain.z[candidates], k + 1)]
        left_out_last = (found == leave_out[:, None]).argsort(stable=True)
        return found.gather(1, left_out_last[:, :k])

    @cached_property
    def weighted_rows(self) -> Tensor:
        """The indices of the points that have weight."""
        return self.point_set.weights.nonzero()[:, 0]

    def _from_degrees(self, log_degrees: Tensor, log_factor: Tensor) -> Tensor:
        return self.point_set.interpolation.from_degrees(log_degrees, self.parameters) + log_factor - self.log_z()

    # The normaliser

    def normalizer(self) -> Normalizer:
        """Return ``log Z`` with its error."""
        _, stderr, ess = self.normalizer_values().tolist()
        return Normalizer(self.log_z(), stderr, ess)

    def log_z(self) -> Tensor:
        """Return ``log Z``, differentiable in whatever this view is."""
        if is_exporting():
            return to_float64(self.normalizer_values()[0])
        tensors = (self.points, self.log_bandwidth, self.log_sharpness)
        trains_points = self.points.requires_grad and torch.is_grad_enabled()
        if trains_points or any(map(is_traced, tensors)):
            return self._integrated_log_z()
        with outside_transforms():
            log_z = to_float64(self.normalizer_values()[0])
            if not torch.is_grad_enabled():
                return log_z
            return KnownLogZ.apply(self.memo, self._normalized_set, self.log_bandwidth, self.log_sharpness)

    def _integrated_log_z(self) -> Tensor:
        if self.is_plain_kde:  # zero, with gradients of zero
            return to_float64(self.log_bandwidth.sum() + self.log_sharpness) * 0
        return compute_normalizer(self._normalized_set, self.log_bandwidth, self.log_sharpness).log_z

    @property
    def is_plain_kde(self) -> bool:
        """Whether it is a mixture of whole kernels at any value of the parameters, so that ``Z`` is one."""
        options = self.options
        has_power_one = not options.learns_sharpness and options.fixed_sharpness == 1
        is_kde = {"smooth": has_power_one, "kde": options.movement_bias == 0}.get(options.interpolation, False)
        return is_kde and self.chain.mirrors is None

    @property
    def _normalized_set(self) -> PointSet:
        return self.stand_in or self.point_set

    @property
    def known_normalizer(self) -> Tensor | None:
        """The `normalizer_values`, if they have been computed."""
        return self.memo.values

    def normalizer_values(self) -> Tensor:
        """Return the content of the `memo`, which is computed if need be."""
        if self.memo.values is None:
            # Where gradients are on, this leaves the sums' derivatives ready for the backward pass.
            log_z, stderr, ess = compute_normalizer(self._normalized_set, self.log_bandwidth, self.log_sharpness)
            self.memo.values = self.points.new_tensor([float(log_z.detach()), stderr, ess])
        return self.memo.values

    # Recognising a density

    @cached_property
    def probes(self) -> Tensor:
        """A few numbers that differ if the density does: see `probes.measure`."""
        return measure(self.point_set, self.parameters)

    def is_like(self, other: "FittedDensity") -> bool:
        """Say whether both are the same density, but for the device, the back end and a change of dtype."""
        pairs = [
            (self.points, other.points),
            (self.point_set.weights, other.point_set.weights),
            (self.parameter_vector, other.parameter_vector),
        ]
        same_values = all(torch.equal(own.float(), others.to(own.device).float()) for own, others in pairs)
        return same_values and self.options.model == other.options.model

    # Other views

    def with_parameters(self, log_bandwidth: Tensor, log_sharpness: Tensor) -> "FittedDensity":
        """Return the same points under copies of these parameters. If they are the present ones, return this view."""
        if torch.equal(log_bandwidth, self.log_bandwidth) and torch.equal(log_sharpness, self.log_sharpness):
            return self
        copies = (log_bandwidth.detach().clone(), log_sharpness.detach().clone())
        return FittedDensity(self.point_set, *copies, stand_in=self.stand_in)

    def with_bandwidth(self, bandwidth: float) -> "FittedDensity":
        """Return the density as if it had been given this bandwidth, in place of a rule."""
        point_set = self.point_set.with_bandwidth_rule(bandwidth)
        return FittedDensity(point_set, torch.full_like(self.log_bandwidth, math.log(bandwidth)), self.log_sharpness)

    def with_weights(self, weights: Tensor) -> "FittedDensity":
        """Return the same points, coordinates and parameters under other sample weights."""
        return FittedDensity(replace(self.point_set, weights=weights), self.log_bandwidth, self.log_sharpness)

    def with_point_set(self, point_set: PointSet) -> "FittedDensity":
        """Return these parameters on a new copy of the module's buffers, keeping what work still holds there."""
        old = self.point_set
        same_setup = point_set.has_setup_of(old)
        same_density = same_setup and point_set.has_points_of(old)
        same_machine = point_set.options == old.options and point_set.points.device == old.points.device
        if same_density and same_machine:  # the same values were written again
            return self
        if same_setup and same_machine:  # only the points have moved, so the normaliser's samples may still serve
            point_set = old.with_points(point_set.points)

        view = FittedDensity(
            point_set, self.log_bandwidth.to(point_set.points), self.log_sharpness.to(point_set.points)
        )
        if same_setup and same_machine and self.stand_in is not None:  # as where DDP has sent another rank's store
            return replace(self, point_set=point_set)
        if (
            same_density and self.stand_in is None and self.known_normalizer is not None
        ):  # only the device or the back end differs
            return view.with_normalizer(self.known_normalizer)
        return view

    def with_normalizer(self, values: Tensor) -> "FittedDensity":
        """Return the density with a copy of `normalizer_values` that are known to be its own."""
        return replace(self, memo=NormalizerMemo(values.to(self.points, copy=True)))

    def differentiable_in(self, points: Tensor, log_bandwidth: Tensor, log_sharpness: Tensor) -> "FittedDensity":
        """Return a view whose results carry gradients to these tensors, which must equal this view's own."""
        follows_points = points.requires_grad or is_traced(points)
        view = self
        if follows_points and self.stand_in is not None:  # Z is then a function of these very points
            view = FittedDensity(self.point_set, self.log_bandwidth, self.log_sharpness)
        if (follows_points and is_transformed()) or is_traced(log_bandwidth) or is_traced(log_sharpness):
            _prepare_integral(view)
        if follows_points:
            view = replace(view, point_set=view.point_set.with_points(points))
        return replace(view, log_bandwidth=_copy(log_bandwidth), log_sharpness=_copy(log_sharpness))


def _prepare_integral(fitted: FittedDensity) -> None:
    """Draw the normaliser's samples, which a transform of ``torch.func`` could not keep."""
    with outside_transforms(grad=False):
        fitted.normalizer_values()
        if not fitted.is_plain_kde:
            point_set = fitted.stand_in or fitted.point_set
            NormalizerMemo().gradients_at(point_set, fitted.log_bandwidth, fitted.log_sharpness)


def _copy(parameter: Tensor) -> Tensor:
    """A copy lets a backward pass run after an optimiser has moved the parameter."""
    if is_traced(parameter):
        return parameter.clone()
    with outside_transforms():
        return parameter.clone()
