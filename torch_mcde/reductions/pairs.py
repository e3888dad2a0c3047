"""The terms of one kernel sum, as a back end is given them.

Think of a matrix with a row for each query `x_i` and a column for each point `y_j`. It is never built.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.distributed import EVERYTHING, own_share

LOG_ZERO = -1e30  # the log of a zero weight: -inf would give NaN in KeOps
NO_SKIP = -1  # in `skip`, for a row that leaves out no column
HEADROOM = 60.0  # a factor of exp(60) on small terms puts the upper half of float32's range to use
FLOAT32_COORDINATE_LIMIT = 1e8  # squares stay finite; rows this far out are redone in float64

# Powers of a dtype's largest number.
SKIPPED_RDIST_POWER = 0.49  # as far as can be, while the square stays finite
COORDINATE_LIMIT_POWER = 0.22  # keeps every real pair nearer than a skipped one


def headroom(kernel: RadialKernel) -> float:
    """Return the log of the factor that the results of `Backend.sums` carry."""
    return HEADROOM if kernel.has_tails else 0.0


def skipped_rdist(dtype: torch.dtype) -> float:
    """Return the reduced distance at which a skipped pair is put, where every kernel is zero."""
    return torch.finfo(dtype).max ** SKIPPED_RDIST_POWER


@dataclass(frozen=True)
class Pairs:
    """The terms `w_j K(‖x_i - y_j‖)`, with the points already divided by the bandwidth."""

    x: Tensor  # (M, D)
    y: Tensor  # (N, D)
    log_w: Tensor  # (N,), at most zero
    skip: Tensor | None  # (M,), the column that each row leaves out
    symmetric: bool  # x is y, and skip is the diagonal
    kernel: RadialKernel
    share: slice  # the blocks of rows that this process takes; the shares' results add up

    @staticmethod
    def from_points(
        x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None, kernel: RadialKernel
    ) -> "Pairs":
        """Scale the arguments of `Reducer.log_sum`. No weight may be above 1."""
        bandwidth = log_h.exp()
        limit = torch.finfo(y.dtype).max ** COORDINATE_LIMIT_POWER

        def scaled(points: Tensor) -> Tensor:
            return (points / bandwidth).clamp_(-limit, limit).contiguous()

        scaled_y = scaled(y)
        if x is None:
            scaled_x = scaled_y
            skip = torch.arange(len(y), device=y.device)
        else:
            scaled_x = scaled(x)
        log_w = log_w.clamp_min(LOG_ZERO)
        return Pairs(scaled_x, scaled_y, log_w, skip, symmetric=x is None, kernel=kernel, share=own_share())

    def select_rows(self, index: Tensor | slice) -> "Pairs":
        """Return the pairs of some rows with all columns."""
        skip = None if self.skip is None else self.skip[index]
        return replace(self, x=self.x[index], skip=skip, symmetric=False)

    def own_rows(self) -> "Pairs":
        """Return the pairs of the rows in this process's share, which are then no longer shared."""
        return replace(self.select_rows(self.share), share=EVERYTHING)

    def to(self, dtype: torch.dtype) -> "Pairs":
        """Return the pairs in another dtype, with coordinates that float32 can square."""
        if dtype == self.x.dtype:
            return self

        def narrowed(points: Tensor) -> Tensor:
            return points.to(dtype).clamp(-FLOAT32_COORDINATE_LIMIT, FLOAT32_COORDINATE_LIMIT)

        y = narrowed(self.y)
        x = y if self.symmetric else narrowed(self.x)
        return replace(self, x=x, y=y, log_w=self.log_w.to(dtype))

    def default_shift(self) -> Tensor:
        """Return the `(M,)` shift of `Backend.sums`."""
        return torch.full_like(self.x[:, 0], -headroom(self.kernel))
