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
FEW_QUERIES = 1024  # for more, scaling the points anew costs little, and keeping them would only take memory

# Powers of a dtype's largest number.
SKIPPED_RDIST_POWER = 0.49  # as far as can be, while the square stays finite
COORDINATE_LIMIT_POWER = 0.22  # keeps every real pair nearer than a skipped one


def headroom(kernel: RadialKernel) -> float:
    """Return the log of the factor that the results of `Backend.sums` carry."""
    return HEADROOM if kernel.has_tails else 0.0


def skipped_rdist(dtype: torch.dtype) -> float:
    """Return the reduced distance at which a skipped pair is put, where every kernel is zero."""
    return torch.finfo(dtype).max ** SKIPPED_RDIST_POWER


def _in_bandwidths(points: Tensor, log_h: Tensor) -> Tensor:
    limit = torch.finfo(points.dtype).max ** COORDINATE_LIMIT_POWER
    return (points / log_h.exp()).clamp_(-limit, limit).contiguous()


def _narrowed(points: Tensor, dtype: torch.dtype) -> Tensor:
    return points.to(dtype, copy=True).clamp_(-FLOAT32_COORDINATE_LIMIT, FLOAT32_COORDINATE_LIMIT)


@dataclass(frozen=True)
class Mask:
    """What each query leaves out, where that is more than one point.

    Attributes:
        start: `(M,)`, the first of a run of points that the query leaves out.
        stop: `(M,)`, the point after the last of those. The run is empty where this is `start`.
        known: `(M, D)` booleans. A query is compared in these coordinates alone, and must be zero in the others.
            None stands for all.
    """

    start: Tensor
    stop: Tensor
    known: Tensor | None = None

    def __getitem__(self, rows: Tensor | slice) -> "Mask":
        return Mask(self.start[rows], self.stop[rows], None if self.known is None else self.known[rows])


Skip = Tensor | Mask | None  # a tensor has the one column that each row leaves out


def single_columns(skip: Skip, who: str) -> Tensor | None:
    """Return `skip` for code that takes no `Mask`."""
    if isinstance(skip, Mask):
        raise ValueError(f"{who} leaves out one point for each query, and takes no Mask.")
    return skip


def known_of(skip: Skip, rows: slice = EVERYTHING) -> Tensor | None:
    """Return `Mask.known` for these rows, or None if they are compared in all coordinates."""
    return skip[rows].known if isinstance(skip, Mask) else None


class ScaledPoints:
    """Keeps the points in bandwidths from one call to the next. Its owner vouches that they are the same points."""

    def __init__(self) -> None:
        self._last: tuple[list[float], dict[torch.dtype, Tensor]] = ([], {})

    def at(self, y: Tensor, log_h: Tensor) -> dict[torch.dtype, Tensor]:
        """Return `y / h` by dtype. The caller may add other dtypes."""
        key = log_h.reshape(-1).tolist()
        last = self._last
        if last[0] != key:
            last = (key, {y.dtype: _in_bandwidths(y, log_h)})
            self._last = last
        return last[1]


@dataclass(frozen=True)
class Pairs:
    """The terms `w_j K(‖x_i - y_j‖)`, with the points already divided by the bandwidth."""

    x: Tensor  # (M, D)
    y: Tensor  # (N, D)
    log_w: Tensor  # (N,), at most zero
    skip: Skip
    symmetric: bool  # x is y, and skip is the diagonal
    kernel: RadialKernel
    share: slice  # the blocks of rows that this process takes; the shares' results add up
    kept_y: dict[torch.dtype, Tensor] | None = None  # `y` by dtype, where later calls will need it too

    @staticmethod
    def from_points(
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Skip,
        kernel: RadialKernel,
        scaled: ScaledPoints | None = None,
    ) -> "Pairs":
        """Scale the arguments of `Reducer.log_sum`. No weight may be above 1."""
        kept_y = None
        if scaled is not None and x is not None and len(x) <= FEW_QUERIES:
            kept_y = scaled.at(y, log_h)
        scaled_y = _in_bandwidths(y, log_h) if kept_y is None else kept_y[y.dtype]
        if x is None:
            scaled_x = scaled_y
            skip = torch.arange(len(y), device=y.device)
        else:
            scaled_x = _in_bandwidths(x, log_h)
        log_w = log_w.clamp_min(LOG_ZERO)
        return Pairs(scaled_x, scaled_y, log_w, skip, x is None, kernel, own_share(), kept_y)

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
        y_by_dtype = {} if self.kept_y is None else self.kept_y
        if dtype not in y_by_dtype:
            y_by_dtype[dtype] = _narrowed(self.y, dtype)
        y = y_by_dtype[dtype]
        x = y if self.symmetric else _narrowed(self.x, dtype)
        return replace(self, x=x, y=y, log_w=self.log_w.to(dtype), kept_y=None)

    def default_shift(self) -> Tensor:
        """Return the `(M,)` shift of `Backend.sums`."""
        return torch.full_like(self.x[:, 0], -headroom(self.kernel))
