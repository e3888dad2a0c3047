"""What a back end must compute."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_mcde.kernels import Metric
from torch_mcde.reductions.pairs import Pairs, Skip

# The channels of the sums: the value, and then either the derivative or the axes of the step.
VALUE = 0
DERIVATIVE = 1
STEP = slice(1, None)

FLOAT32_RADIUS_OF_DIFFERENCES = 500.0  # `Backend.float32_radius` where distances come from x - y, not from a product


def sum_channels(with_derivative: bool) -> int:
    """Return the number of channels in the result of `Backend.sums`."""
    return 2 if with_derivative else 1


def step_channels(pairs: Pairs) -> int:
    """Return the number of channels in the result of `Backend.shifted_steps`."""
    return 1 + pairs.x.shape[1]


class ShiftedSums(NamedTuple):
    """Sums that are divided by `exp(shift)`, as in log-sum-exp."""

    sums: Tensor  # (M, channels)
    shift: Tensor  # (M,)

    @staticmethod
    def of_no_terms(pairs: Pairs, channels: int) -> "ShiftedSums":
        """Return the start of a running sum."""
        sums = pairs.x.new_zeros(len(pairs.x), channels)
        return ShiftedSums(sums, shift=torch.full_like(pairs.x[:, 0], -math.inf))

    def log_sum(self) -> Tensor:
        return self.sums[:, VALUE].log() + self.shift

    def to(self, dtype: torch.dtype) -> "ShiftedSums":
        return ShiftedSums(self.sums.to(dtype), self.shift.to(dtype))

    def replace_rows(self, rows: Tensor, new: "ShiftedSums") -> None:
        self.sums[rows] = new.sums.to(self.sums.dtype)
        self.shift[rows] = new.shift.to(self.shift.dtype)


class Backend(Protocol):
    """A module with these functions. None of them holds an `M x N` matrix, or records gradients.

    `sums` and `gradients` visit only the rows in `pairs.share`, counted singly or in blocks as suits the back
    end, so that the results of all shares add up to the whole. The two shifted functions are given only pairs
    that are not shared and not symmetric, and whose kernel has tails. Only `shifted_steps` and `nearest` are
    given a `Mask`.
    """

    def float32_radius(self, pairs: Pairs) -> float:
        """Return how far from the origin a row may lie for float32 to give its sum to about 1e-4."""

    def shift_is_cheap(self, pairs: Pairs) -> bool:
        """Say whether `shifted_sums` costs hardly more than `sums`, and so may serve for the first pass."""

    def sums(self, pairs: Pairs, with_derivative: bool) -> Tensor:
        """Return `Σ_j w_j K exp(-shift)` for each row, at `pairs.default_shift()`. Terms under 1e-30 may be dropped.

        Args:
            pairs: The terms.
            with_derivative: Whether to sum `t dK/dt` too, in the place of `K`.

        Returns:
            `(M, 1)` sums in the channel `VALUE`, or `(M, 2)` with the channel `DERIVATIVE`.
        """

    def shifted_sums(self, pairs: Pairs, with_derivative: bool) -> ShiftedSums:
        """Return the same sums with the shift `max_j log(w_j K)`."""

    def shifted_steps(self, pairs: Pairs) -> ShiftedSums:
        """Return the sums of `w_j K` in `VALUE` and of `w_j K (y_j - x_i)` in `STEP`, with the same shift."""

    def gradients(self, pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradients of `Σ_i factor_i Σ_j w_j K exp(-shift_i)`: `(M, D)` in `x`, and `(N, D)` in `y`.

        For symmetric pairs only the total of the two counts.
        """

    def nearest(self, x: Tensor, y: Tensor, k: int, metric: Metric, skip: Skip) -> Tensor:
        """Return the `(M, k)` indices of each row's nearest columns, the nearest first, leaving out `skip`."""
