"""The interface to all work over pairs."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import group_rows, is_exporting, is_transformed
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import stable
from torch_mcde.reductions.autograd import log_sum_on_backend
from torch_mcde.reductions.backends.choice import choose, prefers_numba
from torch_mcde.reductions.dense import dense_log_sum, dense_mean_shift, dense_nearest, small_log_sum
from torch_mcde.reductions.distributed import own_share, sum_over_ranks
from torch_mcde.reductions.pairs import Pairs, ScaledPoints, Skip, single_columns
from torch_mcde.reductions.passes import Memo, Passes, Terms


@dataclass(frozen=True)
class Reducer:
    """Kernel sums and nearest neighbours, in memory linear in the number of points.

    Points come in float64 and near the origin.

    Attributes:
        kernel: The kernel and its metric.
        backend: A `BackendName`.
        dtype: The precision that the caller needs. The results have the points' dtype all the same.

    Examples:
        >>> reducer = Reducer(RadialKernel("exponential"), "torch", torch.float64)
        >>> y = torch.tensor([[0.0], [3.0]], dtype=torch.float64)
        >>> reducer.log_sum(None, y, log_h=y.new_zeros(()), log_w=y.new_zeros(2)).round().tolist()
        [-3.0, -3.0]
    """

    kernel: RadialKernel = field(default_factory=RadialKernel)
    backend: str = "auto"
    dtype: torch.dtype = torch.float32

    def log_sum(
        self,
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Tensor | None = None,
        memo: Memo | None = None,
        scaled: ScaledPoints | None = None,
    ) -> Tensor:
        """Return `log Σ_j w_j K(‖(x_i - y_j) / h‖)`, differentiable to any order in `x`, `y` and `log_h`.

        It works under `torch.func`, `torch.compile` and `torch.export`. Callers cannot check values there, so
        this does: what is not finite raises, or gives NaN in an exported program. Only such a program holds all
        pairs at once.

        Args:
            x: `(M, D)` queries. `None` stands for `y` itself, each row without its own term.
            y: `(N, D)` points.
            log_h: The log bandwidth: a scalar, or `(D,)`.
            log_w: `(N,)` log weights.
            skip: `(M,)` indices: row `i` leaves out column `skip[i]`, or none if that is -1.
            memo: Where to keep the result for the next call with the same bandwidth. Compiled and exported
                code, and `vmap`, leave it alone.
            scaled: Where to keep `y / h` for the next call with the same points. Not under `torch.func`.

        Returns:
            `(M,)` log sums.
        """
        log_w = log_w.detach()
        if is_exporting():
            return dense_log_sum(x, y, log_h, log_w, self.kernel, skip)
        if x is not None and x.shape[0] == 0:
            return x.sum(1)  # empty, and part of the graph
        if torch.compiler.is_compiling():
            from torch_mcde.reductions.compiled import compiled_log_sum  # it imports the compiler, which is slow

            names = (self.kernel.kernel_name, self.kernel.metric_name, self.backend)
            return compiled_log_sum(x, y, log_h, log_w, skip, *names, self.dtype)

        if self.backend == "auto" and memo is None and not is_transformed():
            log_sum = small_log_sum(x, y, log_h, log_w, skip, self.kernel)
            if log_sum is not None:
                return log_sum
        passes = Passes(self.kernel, self.backend, self.dtype, memo, checks_points=is_transformed(), scaled=scaled)
        return log_sum_on_backend(passes, Terms(x, y, log_h, log_w, skip))

    def mean_shift(
        self,
        x: Tensor,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Skip,
        scaled: ScaledPoints | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the step from each `x` to the mean of the `y`, weighted by the terms of `log_sum`.

        The arguments are those of `log_sum`, but `skip` may be a `Mask`, which must leave each query a point.
        The kernel must have tails and the metric be Euclidean. No gradient is recorded.

        Returns:
            The `(M, D)` steps, and the `(M,)` log sums.
        """
        if is_exporting():
            return dense_mean_shift(x, y, log_h, log_w, self.kernel, single_columns(skip, "An exported program"))
        if not bool(log_h.isfinite().all()):
            raise ValueError(f"log_bandwidth is not finite ({log_h.tolist()}). Lower the learning rate.")
        with torch.no_grad():
            max_log_w = log_w.max()
            pairs = Pairs.from_points(x, y, log_h, log_w - max_log_w, skip, self.kernel, scaled)
            backend = choose(self.backend, x, y, self.kernel, skip)
            steps, log_sum = stable.mean_shift(backend, pairs, self.dtype)
            return steps * log_h.exp(), log_sum + max_log_w

    def nearest(self, x: Tensor, y: Tensor, k: int, skip: Skip = None) -> Tensor:
        """Find the `k` nearest points of each query, in the kernel's metric.

        Args:
            x: `(M, D)` queries.
            y: `(N, D)` points.
            k: The number of neighbours.
            skip: `(M,)` indices: row `i` leaves out the point `skip[i]`. Or a `Mask`.

        Returns:
            `(M, k)` indices into `y`, the nearest first.
        """
        if is_exporting():
            return dense_nearest(x, y, k, self.kernel, single_columns(skip, "An exported program"))
        indices = torch.zeros(len(x), k, dtype=torch.int64, device=x.device)
        share = own_share()
        own_x = x.detach()[share]
        if len(own_x) > 0:
            own_skip = None if skip is None else skip[share]
            backend = choose(self.backend, x, y, self.kernel, skip)
            indices[share] = backend.nearest(own_x, y.detach(), k, self.kernel.metric, own_skip)
        return sum_over_ranks(indices)

    def distances(self, sample: Tensor) -> Tensor:
        """Return the `(N, N)` distances within a sample, which must be small enough to hold them all."""
        return torch.cdist(sample, sample, self.kernel.metric.p)

    def median_distance(
        self, sample: Tensor, *, least: float = 0.0, method: Literal["lower", "midpoint"] = "lower"
    ) -> float:
        """Return the median of the `distances` between unequal rows, or `least` if none is that large.

        Args:
            sample: A few hundred rows.
            least: Smaller distances do not count.
            method: How to choose between the two middle values, as in `numpy.quantile`.
        """
        groups = group_rows(sample)
        distances = self.distances(sample)
        is_counted = (groups[:, None] != groups) & (distances >= least)
        counted = distances.cpu().numpy()[is_counted.cpu().numpy()]
        return float(np.quantile(counted, 0.5, method=method)) if len(counted) > 0 else least

    def for_subsets(self, y: Tensor) -> "Reducer":
        """Return a reducer that keeps the back end of all of `y` when it is given only a part."""
        if self.backend == "auto" and prefers_numba(y, y, self.kernel):
            return replace(self, backend="numba")
        return self
