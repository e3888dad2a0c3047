"""What a back end is given, and what it must compute."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_mcde.kernels import Metric, RadialKernel

NOTHING = -1e30  # the log of a zero weight: -inf would give NaN in KeOps


def headroom(kernel: RadialKernel) -> float:
    """Return the log of a factor on unshifted sums. It puts the upper half of float32's range to use."""
    return 60.0 if kernel.profile.rate else 0.0


@dataclass(frozen=True)
class Pairs:
    """The terms ``w_j K(‖x_i - y_j‖)``, with the points already divided by the bandwidth."""

    x: Tensor  # (M, D)
    y: Tensor  # (N, D)
    log_w: Tensor  # (N,), at most zero
    skip: Tensor | None  # (M,), the column that each row leaves out
    symmetric: bool  # x is y, and skip is the diagonal
    kernel: RadialKernel
    part: slice  # the blocks of rows that this process takes; the parts' results add up

    def rows(self, index: Tensor) -> "Pairs":
        skip = None if self.skip is None else self.skip[index]
        return replace(self, x=self.x[index], skip=skip, symmetric=False)

    def to(self, dtype: torch.dtype) -> "Pairs":
        if dtype == self.x.dtype:
            return self
        y = self.y.to(dtype).clamp(-1e8, 1e8)  # squares stay finite; such far rows are redone in float64
        x = y if self.symmetric else self.x.to(dtype).clamp(-1e8, 1e8)
        return replace(self, x=x, y=y, log_w=self.log_w.to(dtype))


class Backend(Protocol):
    """A module of reductions. None of them holds an ``M x N`` matrix, or records gradients."""

    def float32_radius(self, pairs: Pairs) -> float:
        """Return how far from the origin a row may lie for float32 to give its sum to about 1e-4."""

    def sums(self, pairs: Pairs, shift: Tensor | None, moment: bool) -> Tensor:
        """Return ``Σ_j w_j K exp(-shift_i)``, and beside it the same for ``t dK/dt`` if asked.

        Without a shift, it is minus the `headroom`. Terms under 1e-30 may be dropped.
        """

    def peaks(self, pairs: Pairs) -> Tensor:
        """Return ``max_j log(w_j K)``, for a kernel with tails."""

    def pulls(self, pairs: Pairs, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return two parts, for ``x`` and ``y``, of the gradient of ``Σ_i scale_i sums_i``.

        For symmetric pairs only the total of the two parts counts.
        """

    def nearest(self, x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
        """Return the ``(M, k)`` indices of each row's nearest columns, the nearest first."""
