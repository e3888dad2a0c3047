"""The map between the user's units and the coordinates in which the chain runs, with its Jacobian."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds, Mirrors
from torch_mcde.core.categories import WEIGHT_BESIDE_RANKS, Categories, place_unknown
from torch_mcde.core.normal_scores import NormalScores
from torch_mcde.inputs import to_float64, where_float64_is


@dataclass(frozen=True, eq=False)
class Coordinates:
    """``z = ((transform(x) - center) / scale) @ rotation``, as `preprocessing.fit_coordinates` finds it.

    A direction in which the fitted rows do not vary (a constant or collinear column) is *flat*, and takes no
    part in the chain. Across it the density is a narrow normal, so a query that leaves the rows' subspace is
    unlikely.

    Attributes:
        center: ``(D,)``.
        scale: ``(D,)``.
        rotation: ``(D, D)``, or empty for the identity.
        log_det: The log determinant of the affine part.
        active: The coordinates in which the chain runs, in the order of its axes.
        flat: The other coordinates.
        bounds: The support, and the transform of its bounded columns.
        shrinkage: The share by which the covariance was moved toward the identity before it was whitened.
        categories: The categorical columns, whose scales come from their categories' shares.
        normal_scores: If there are any, they are added to the scaled columns.
    """

    center: Tensor
    scale: Tensor
    rotation: Tensor
    log_det: Tensor
    active: list[int]
    flat: list[int]
    bounds: Bounds | None
    shrinkage: float
    categories: Categories
    normal_scores: NormalScores | None

    @property
    def is_affine(self) -> bool:
        return self.bounds is None and self.normal_scores is None

    def to(self, device: torch.device) -> "Coordinates":
        """Return the same map with its tensors on this device."""
        normal_scores = self.normal_scores
        if normal_scores is not None:
            normal_scores = NormalScores(*(part.to(device) for part in normal_scores))
        affine = {name: getattr(self, name).to(device) for name in ("center", "scale", "rotation", "log_det")}
        return replace(self, normal_scores=normal_scores, **affine)

    def to_chain(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the active coordinates of ``(M, D)`` rows, and the *log factor* of each.

        A log density in the chain's coordinates, plus the log factor, is one in the user's units. The factor holds
        the Jacobian and the normal across the flat directions, and is -inf outside the bounds.
        """
        z, log_factor = self._all_coordinates(x)
        if self.bounds is not None:
            log_factor = log_factor.where(self.bounds.contains(x).all(1), -math.inf)
        if not self.flat and self.active == sorted(self.active):
            return z, log_factor
        log_normal = -(z[:, self.flat].square().sum(1) + len(self.flat) * math.log(2 * math.pi)) / 2
        return z[:, self.active], log_factor + log_normal

    def place_unknown(self, x: Tensor, p: float) -> Tensor:
        """Return the rows with those moved far out, in the ``p``-norm, that have no known category."""
        weight = 1 if self.normal_scores is None else WEIGHT_BESIDE_RANKS
        return place_unknown(x, self.categories, self.scale, p, weight)

    def squared_distance_from_subspace(self, x: Tensor) -> Tensor:
        """Return for ``(M, D)`` rows the sum of squares of their flat coordinates."""
        if not self.flat:
            return to_float64(x.new_zeros(x.shape[0]))
        z, _ = self._all_coordinates(x)
        return z[:, self.flat].square().sum(1)

    def to_user(self, active: Tensor, flat: Tensor) -> Tensor:
        """Return rows in the user's units and dtype, from their active and flat coordinates."""
        y = active.new_empty(len(active), len(self.center))
        y[:, self.active] = active
        y[:, self.flat] = flat
        if self.rotation.numel():
            inverse = torch.linalg.inv(to_float64(where_float64_is(self.rotation)))
            y = y @ inverse.to(y.dtype).to(y.device)
        if self.normal_scores is not None:
            y = self.normal_scores.subtract_from(y, self.center, self.scale)
        y = y * self.scale + self.center
        if self.bounds is None:
            return y.to(self.center.dtype)
        return self.bounds.cast_inside(self.bounds.inverse_transform(y), self.center.dtype)

    def mirrors(self) -> Mirrors | None:
        """Return the walls of the reflected columns. The rotation leaves those columns alone."""
        if self.bounds is None or not self.bounds.reflected_columns:
            return None
        limits = to_float64(self.center).new_tensor(self.bounds.limits).T
        low, high = ((limits - self.center) / self.scale)[:, self.active]
        return Mirrors.at(low, high, [self.bounds.limits[column] for column in self.active])

    def _all_coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return all D coordinates, and the log Jacobian at each row."""
        y = to_float64(x)
        log_jacobian = y.new_zeros(y.shape[0])
        if self.bounds is not None:
            y, log_jacobian = self.bounds.transform(y)
        z = (y - self.center) / self.scale
        if self.normal_scores is not None:
            scores, slopes = self.normal_scores(y)
            z = z + scores
            log_jacobian = log_jacobian + (slopes * self.scale).log1p().sum(1)
        if self.rotation.numel():
            z = z @ to_float64(self.rotation)
        return z, log_jacobian + self.log_det
