"""Bounded columns, as in the paper's "Boundary bias": reflection, and log and probit transforms."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_mcde.inputs import to_float64

BoundaryName = Literal["reflect", "transform"]
BoundsArgument = Sequence[Sequence[float | None] | None]  # as a user writes them
Limits = list[list[float]]  # [low, high] for each column, with infinities for open ends

MAX_IMAGES = 81  # each mirror image costs one more sum

_UNREFLECTED, _AT_LOW, _AT_HIGH = range(3)


def check_bounds(bounds: Any) -> Limits | None:
    """Return the limits that a user's ``bounds`` stand for."""
    if bounds is None:
        return None
    try:
        limits = [_limits_of_column(pair) for pair in bounds]
    except (TypeError, ValueError):
        limits = []
    if not limits or not all(low < high for low, high in limits):
        raise ValueError(
            "bounds must hold None or (low, high), with low < high, for each column, as in "
            f"[(0, None), None, (0, 1)] (got {bounds!r})."
        )
    return limits


def _limits_of_column(pair: Any) -> list[float]:
    if pair is None:
        return [-math.inf, math.inf]
    low, high = pair
    if low is None:
        low = -math.inf
    if high is None:
        high = math.inf
    return [float(low), float(high)]


@dataclass(frozen=True)
class Bounds:
    """The limits of all columns, in the user's units, and how a density keeps to them."""

    limits: Limits
    boundary: str

    @property
    def bounded_columns(self) -> list[int]:
        return [column for column, (low, high) in enumerate(self.limits) if low > -math.inf or high < math.inf]

    @property
    def reflected_columns(self) -> list[int]:
        return self.bounded_columns if self.boundary == "reflect" else []

    @property
    def transformed_columns(self) -> list[int]:
        return self.bounded_columns if self.boundary == "transform" else []

    def contains(self, x: Tensor) -> Tensor:
        """Return the ``(M, D)`` mask of the values in the support. A transform has no value on a bound."""
        low, high = x.new_tensor(self.limits).T
        if self.boundary == "transform":
            return (x > low) & (x < high)
        return (x >= low) & (x <= high)

    def check(self, x: Tensor) -> None:
        """Refuse rows to fit that lie outside the support."""
        if len(self.limits) != x.shape[1]:
            raise ValueError(f"bounds has {len(self.limits)} entries, but x has {x.shape[1]} columns.")
        valid = self.contains(x)
        hint = ""
        if self.boundary == "transform":
            valid &= self.contains(to_float64(x))  # the precision in which the transform is taken
            hint = ' boundary="transform" excludes the bounds themselves; "reflect" allows them.'
        if not bool(valid.all()):
            row, column = (~valid).nonzero()[0].tolist()
            raise ValueError(
                f"x[{row}, {column}] = {x[row, column]:g} is outside the bounds {tuple(self.limits[column])}.{hint}"
            )

    def cast_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Cast rows so that rounding does not carry one out of the support."""
        x = x.to(dtype)
        low, high = x.new_tensor(self.limits).T
        return x.clamp(low.nextafter(high), high.nextafter(low))

    def transform(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map the transformed columns onto the whole line. Return the rows, and the log Jacobian at each."""
        log_jacobian = x.new_zeros(x.shape[0])
        if not self.transformed_columns:
            return x, log_jacobian
        columns = list(x.unbind(1))
        for column in self.transformed_columns:
            low, high = self.limits[column]
            to_line = _logarithm if math.isinf(high - low) else _probit
            columns[column], log_slope = to_line(columns[column], low, high)
            log_jacobian = log_jacobian + log_slope
        return torch.stack(columns, 1), log_jacobian

    def inverse_transform(self, y: Tensor) -> Tensor:
        """Invert `transform`."""
        x = y.clone()
        for column in self.transformed_columns:
            low, high = self.limits[column]
            if math.isinf(high):
                x[:, column] = low + y[:, column].exp()
            elif math.isinf(low):
                x[:, column] = high - y[:, column].exp()
            else:
                x[:, column] = low + (high - low) * torch.special.ndtr(y[:, column])
        return x


def _logarithm(x: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Return the log distance from the one finite bound, and the log slope. Both are finite outside too."""
    distance = x - low if math.isinf(high) else high - x
    y = distance.where(distance > 0, 1.0).log()
    return y, -y


def _probit(x: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Return the normal quantile of the place between the bounds, and the log slope. Both are finite outside too."""
    width = high - low
    above_low = x - low
    below_high = high - x
    margin = torch.minimum(above_low, below_high)  # measuring from the nearer end keeps the digits
    lower_tail = torch.special.ndtri(margin.where(margin > 0, width / 2) / width)
    y = lower_tail.where(above_low < below_high, -lower_tail)
    return y, lower_tail.square() / 2 + math.log(math.sqrt(2 * math.pi) / width)


@dataclass(frozen=True)
class Mirrors:
    """Walls at which kernels are reflected, in the chain's coordinates.

    Attributes:
        low: The ``(D,)`` lower walls, -inf where there is none.
        high: The upper walls.
        sides: For each image and column, the wall at which it is reflected, if any.
    """

    low: Tensor
    high: Tensor
    sides: tuple[tuple[int, ...], ...]

    @staticmethod
    def at(low: Tensor, high: Tensor, limits: Limits) -> "Mirrors":
        """Return all combinations of the walls. The ``limits`` say which exist, so that no tensor is read."""
        choices = [_sides_of_column(*pair) for pair in limits]
        count = math.prod([len(sides) for sides in choices])
        if count > MAX_IMAGES:
            raise ValueError(
                f"Reflecting at these bounds takes {count} mirror images, and the limit is {MAX_IMAGES}. "
                'Bound fewer columns, or use boundary="transform".'
            )
        return Mirrors(low, high, tuple(itertools.product(*choices)))

    def images(self, z: Tensor) -> Tensor:
        """Return ``(I, M, D)``: the rows themselves, then their mirror images."""
        sides = torch.tensor(self.sides, device=z.device)[:, None]
        walls = torch.where(sides == _AT_LOW, self.low, self.high)
        return torch.where(sides == _UNREFLECTED, z, 2 * walls - z)

    def fold(self, z: Tensor) -> Tensor:
        """Reflect the rows that lie beyond a wall, once."""
        below_high = torch.where(z > self.high, 2 * self.high - z, z)
        return torch.where(z < self.low, 2 * self.low - z, below_high)

    def contains(self, z: Tensor) -> Tensor:
        """Return the mask of the rows between the walls."""
        return ((z >= self.low) & (z <= self.high)).all(1)


def _sides_of_column(low: float, high: float) -> list[int]:
    sides = [_UNREFLECTED]
    if low > -math.inf:
        sides.append(_AT_LOW)
    if high < math.inf:
        sides.append(_AT_HIGH)
    return sides
