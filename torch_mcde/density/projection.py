"""A point set as the quick path needs it: one affine map for the queries, and the points beyond it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.core.coordinates import Coordinates
from torch_mcde.inputs import to_float64
from torch_mcde.reductions import PreparedPoints, radius_of_product, times_constant

MAX_DRIFT = 0.25  # of log h from the unit, before the precision is chosen anew
MAX_FAR_SHARE = 0.01  # of the points may lie beyond float32's radius, since queries lie where they do
MAX_FLOAT32_GAIN = 30.0  # units of the result for one deviation of a column; more would magnify its rounding


@dataclass(frozen=True, eq=False)
class Projection:
    """``u = (x - center) @ matrix``: the chain's coordinates over a unit, with the flat ones as they are.

    Attributes:
        log_unit: The log bandwidth for which it was made. It serves those nearby too.
        center: ``(D,)``, in the dtype of the map.
        matrix: ``(D, D)``, or its diagonal.
        active: The coordinates in which the chain runs.
        is_active: ``(D,)``, one for each of those and zero for the others, in the dtype of the points.
        points: The stored points, with zeros in the flat coordinates.
    """

    log_unit: float
    center: Tensor
    matrix: Tensor
    active: list[int]
    is_active: Tensor
    points: PreparedPoints

    @staticmethod
    def of(coordinates: Coordinates, z: Tensor, log_h: float) -> "Projection":
        """Prepare the points ``z`` of a chain, in float32 if the user's rows are and it is accurate enough."""
        dtype = coordinates.center.dtype
        is_active = z.new_zeros(len(coordinates.center))
        is_active[coordinates.active] = 1
        gains = (-log_h * is_active).exp()
        scale = to_float64(coordinates.scale)
        if coordinates.rotation.numel():
            gains = to_float64(coordinates.rotation) * gains
            scale = scale[:, None]
        magnifies = coordinates.rotation.numel() > 0 and float(gains.abs().max()) > MAX_FLOAT32_GAIN
        map_dtype = z.dtype if magnifies else dtype

        y = _padded(z * math.exp(-log_h), coordinates.active, len(is_active))
        is_far = torch.linalg.vector_norm(y, dim=1) > radius_of_product(y.shape[1], dtype)
        if int(is_far.sum()) > MAX_FAR_SHARE * len(y):
            dtype = map_dtype = z.dtype
        center = coordinates.center.to(map_dtype)
        matrix = (gains / scale).to(map_dtype)
        return Projection(log_h, center, matrix, coordinates.active, is_active.to(dtype), PreparedPoints.of(y, dtype))

    def serves(self, log_h: float) -> bool:
        return abs(log_h - self.log_unit) <= MAX_DRIFT

    def appended(self, z: Tensor, capacity: int) -> "Projection":
        """Return the projection of the last ``capacity`` of the old points and these new ones."""
        y = _padded(z * math.exp(-self.log_unit), self.active, len(self.is_active))
        return replace(self, points=self.points.appended(y, capacity))

    def __call__(self, x: Tensor) -> Tensor:
        """Map ``(M, D)`` rows."""
        centered = x - self.center
        u = centered * self.matrix if self.matrix.ndim == 1 else times_constant(centered, self.matrix)
        return u if u.dtype == self.is_active.dtype else u.to(self.is_active.dtype)


def _padded(z: Tensor, active: list[int], dim: int) -> Tensor:
    if len(active) == dim:
        return z
    padded = z.new_zeros(len(z), dim)
    padded[:, active] = z
    return padded
