"""The stored points, and all that follows from them whatever the parameters are."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.interpolation import INTERPOLATIONS, Interpolation, Parameters
from torch_mcde.density.options import Options
from torch_mcde.density.projection import Projection
from torch_mcde.inputs import Queue, group_rows, is_exporting, outside_transforms, to_float64
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer


class _Derived(NamedTuple):
    interpolation: Interpolation
    log_factors: Tensor


class _Queues(NamedTuple):
    points: Queue
    weights: Queue
    z: Queue
    log_factors: Queue


@dataclass(eq=False)
class PointSet:
    """The part of a fitted density that training leaves alone. Nothing may change its fields or their tensors.

    The chain and the interpolation are built on first use, and then serve every value of the parameters.

    Attributes:
        options: The module's settings.
        points: The ``(N, D)`` rows, in the user's units and dtype.
        weights: Their ``(N,)`` sample weights.
        coordinates: The map from those units to the chain's.
        anchor: The `parameter_vector` that the fit found, around which the normaliser's samples are drawn.
    """

    options: Options
    points: Tensor
    weights: Tensor
    coordinates: Coordinates
    anchor: Tensor

    def __post_init__(self) -> None:
        self._built: _Derived | None = None
        self._queues: _Queues | None = None  # if it was `appended` to another set
        self._projection: Projection | None = None

    @property
    def interpolation(self) -> Interpolation:
        return self._derived().interpolation

    @property
    def chain(self) -> Chain:
        return self.interpolation.chain

    @property
    def log_factors(self) -> Tensor:
        """What turns a log density at each point into the user's units; see `Coordinates.to_chain`."""
        return self._derived().log_factors

    def parameters(self, log_bandwidth: Tensor, log_sharpness: Tensor) -> Parameters:
        """Return the module's two parameters as the mathematics takes them: in float64, with β at least 1."""
        return Parameters(self._active_part(log_bandwidth), self.options.log_beta(log_sharpness))

    def projection(self, log_h: float) -> Projection:
        """Return the points as the quick path needs them at this bandwidth."""
        if self._projection is None or not self._projection.serves(log_h):
            self._projection = Projection.of(self.coordinates, self.chain.z, log_h)
        return self._projection

    def appended(self, rows: Tensor, weights: Tensor, capacity: int) -> "PointSet":
        """Return the last ``capacity`` of the old points and these, in the old coordinates. Only the new are mapped."""
        queues = self._queues or _Queues(*map(Queue, (self.points, self.weights, self.chain.z, self.log_factors)))
        z, log_factors = self.coordinates.to_chain(rows)
        parts = zip(queues, (rows, weights, z, log_factors), strict=True)
        queues = _Queues(*(queue.appended(new, capacity) for queue, new in parts))

        longer: PointSet = replace(self, points=queues.points.rows, weights=queues.weights.rows)
        longer._queues = queues
        if self._projection is not None:
            longer._projection = self._projection.appended(z, capacity)
        return longer

    def with_samples(self, n_samples: int) -> "PointSet":
        """Return the set with this many samples for its normaliser."""
        changed: PointSet = replace(self, options=replace(self.options, n_samples=n_samples))
        old = self.interpolation
        changed._built = _Derived(type(old)(old.chain, old.seed, n_samples, old.anchor), self.log_factors)
        return changed

    def with_points(self, points: Tensor) -> "PointSet":
        """Return the set with its points moved, and differentiable in them. The coordinates stay as they are."""
        z, log_factors = self.coordinates.to_chain(points)
        groups = self.chain.groups if torch.equal(points, self.points) else group_rows(points)
        interpolation = self.interpolation.with_chain(replace(self.chain, z=z, groups=groups))
        moved: PointSet = replace(self, points=points)
        moved._built = _Derived(interpolation, log_factors)
        return moved

    def with_bandwidth_rule(self, rule: float) -> "PointSet":
        """Return the set with another rule in its options. The chain does not depend on that."""
        changed: PointSet = replace(self, options=replace(self.options, bandwidth_rule=rule))
        changed._built = self._built
        return changed

    def has_points_of(self, other: "PointSet") -> bool:
        """Say whether both hold the same points, on whatever device."""
        return _equal(self.points, other.points)

    def has_setup_of(self, other: "PointSet") -> bool:
        """Say whether both describe the same density apart from their points, on whatever device and back end."""
        same_shape = self.points.shape == other.points.shape
        same_model = self.options.model == other.options.model
        own = _setup_tensors(self)
        others = _setup_tensors(other)
        same_flat = self.coordinates.flat == other.coordinates.flat
        return same_shape and same_model and same_flat and len(own) == len(others) and all(map(_equal, own, others))

    def _active_part(self, log_bandwidth: Tensor) -> Tensor:
        """Drop the bandwidths of the flat directions."""
        if log_bandwidth.ndim:
            log_bandwidth = log_bandwidth[self.coordinates.active]
        return to_float64(log_bandwidth)

    def _derived(self) -> _Derived:
        if self._built is not None:
            return self._built
        if is_exporting():  # the steps become part of the program, which cannot sort rows by value
            self._built = self._derive(*self.coordinates.to_chain(self.points), groups=None)
            return self._built
        with outside_transforms(grad=False):
            if self._queues is None:
                self._built = self._derive(*self.coordinates.to_chain(self.points), group_rows(self.points))
            else:  # only a normaliser needs to know the copies, and that of such a set lags
                self._built = self._derive(self._queues.z.rows, self._queues.log_factors.rows, groups=None)
        return self._built

    def _derive(self, z: Tensor, log_factors: Tensor, groups: Tensor | None) -> _Derived:
        options = self.options
        chain = Chain(
            z=z,
            log_w=to_float64(self.weights).log().log_softmax(0),
            reducer=Reducer(RadialKernel(options.kernel, options.metric), options.backend, self.points.dtype),
            bias=options.movement_bias,
            mirrors=self.coordinates.mirrors(),
            groups=groups,
        )
        log_beta = to_float64(self.anchor[0])
        log_bandwidth = self.anchor[1:].squeeze(0)  # a scalar, unless there is one for each column
        anchor = Parameters(self._active_part(log_bandwidth), log_beta)
        interpolation = INTERPOLATIONS[options.interpolation](chain, options.seed, options.n_samples, anchor)
        return _Derived(interpolation, log_factors)


def parameter_vector(log_bandwidth: Tensor, log_sharpness: Tensor) -> Tensor:
    """Return ``log β`` and then ``log h`` in one vector, the form in which buffers hold them."""
    return torch.cat([log_sharpness.detach().reshape(1), log_bandwidth.detach().reshape(-1)])


def _setup_tensors(point_set: PointSet) -> list[Tensor]:
    coordinates = point_set.coordinates
    affine = [coordinates.center, coordinates.scale, coordinates.rotation, coordinates.log_det]
    return [point_set.weights, point_set.anchor, *affine, *(coordinates.normal_scores or ())]


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and torch.equal(a, b.to(a.device))
