"""Bounded columns, as in the paper's "Boundary bias": reflection, and log and probit transforms."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Bounds = Sequence[Sequence[float | None] | None]
MAX_IMAGES = 81  # each mirror image costs one more sum


def check_bounds(bounds: Any) -> list[list[float]] | None:
    """Return one ``[low, high]`` for each column, with infinities for open ends."""
    if bounds is None:
        return None
    try:
        ends = [(None, None) if pair is None else pair for pair in bounds]
        out = [[-math.inf if a is None else float(a), math.inf if b is None else float(b)] for a, b in ends]
    except (TypeError, ValueError):
        out = []
    if not out or not all(low < high for low, high in out):
        raise ValueError(
            "bounds must hold None or (low, high), with low < high, for each column, as in "
            f"[(0, None), None, (0, 1)] (got {bounds!r})."
        )
    return out


def bounded_columns(bounds: list[list[float]] | None) -> list[tuple[int, float, float]]:
    return [(j, low, high) for j, (low, high) in enumerate(bounds or []) if (low, high) != (-math.inf, math.inf)]


def inside(x: Tensor, bounds: list[list[float]], strict: bool) -> Tensor:
    """Return the ``(M, D)`` mask of values within their column's bounds."""
    low, high = x.new_tensor(bounds).T
    return (x > low) & (x < high) if strict else (x >= low) & (x <= high)


def warp(x: Tensor, bounds: list[list[float]]) -> tuple[Tensor, Tensor]:
    """Map the bounded columns onto the whole line. Return the rows and the log Jacobian."""
    columns, log_jacobian = list(x.unbind(1)), x.new_zeros(x.shape[0])
    for j, low, high in bounded_columns(bounds):
        above, below = columns[j] - low, high - columns[j]
        valid = (above > 0) & (below > 0)
        if math.isinf(high - low):
            columns[j] = (above if math.isinf(high) else below).where(valid, 1.0).log()
            log_jacobian = log_jacobian - columns[j]
        else:  # from the nearer end, which keeps the digits
            tail = torch.special.ndtri(torch.minimum(above, below).where(valid, (high - low) / 2) / (high - low))
            columns[j] = tail.where(above < below, -tail)
            log_jacobian = log_jacobian + tail.square() / 2 + math.log(math.sqrt(2 * math.pi) / (high - low))
    return torch.stack(columns, 1), log_jacobian


def unwarp(y: Tensor, bounds: list[list[float]]) -> Tensor:
    """Invert `warp`."""
    x = y.clone()
    for j, low, high in bounded_columns(bounds):
        if math.isinf(high - low):
            x[:, j] = low + y[:, j].exp() if math.isinf(high) else high - y[:, j].exp()
        else:
            x[:, j] = low + (high - low) * torch.special.ndtr(y[:, j])
    return x


@dataclass(frozen=True)
class Mirrors:
    """Walls at which kernels are reflected, in preprocessed units."""

    low: Tensor  # (D,), -inf where there is no wall
    high: Tensor
    sides: tuple[tuple[int, ...], ...]  # for each image and column: none (0), the low (1) or high (2) wall

    @staticmethod
    def at(low: Tensor, high: Tensor, bounds: list[list[float]]) -> "Mirrors":
        choices = [(0,) + (1,) * (a > -math.inf) + (2,) * (b < math.inf) for a, b in bounds]
        count = math.prod([len(choice) for choice in choices])
        if count > MAX_IMAGES:
            raise ValueError(
                f"Reflecting at these bounds takes {count} mirror images, and the limit is {MAX_IMAGES}. "
                'Bound fewer columns, or use boundary="transform".'
            )
        return Mirrors(low, high, tuple(itertools.product(*choices)))

    def images(self, z: Tensor) -> Tensor:
        """Return ``(I, M, D)``: the rows themselves, then their mirror images."""
        sides = torch.tensor(self.sides, device=z.device)[:, None]
        return torch.where(sides == 0, z, 2 * torch.where(sides == 1, self.low, self.high) - z)

    def fold(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Reflect rows once at the walls. Return them, and the mask of those that are then inside."""
        z = torch.where(z < self.low, 2 * self.low - z, torch.where(z > self.high, 2 * self.high - z, z))
        return z, ((z >= self.low) & (z <= self.high)).all(1)
