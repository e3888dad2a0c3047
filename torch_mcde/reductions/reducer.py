"""The interface to all work over pairs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import stable
from torch_mcde.reductions.autograd import LogSum, Memo, SumSettings
from torch_mcde.reductions.backends.choice import choose, prefers_numba
from torch_mcde.reductions.dense import dense_log_sum
from torch_mcde.reductions.distributed import own_share, sum_over_ranks
from torch_mcde.reductions.pairs import Pairs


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

    kernel: RadialKernel
    backend: str
    dtype: torch.dtype

    def log_sum(
        self,
        x: Tensor | None,
        y: Tensor,
        log_h: Tensor,
        log_w: Tensor,
        skip: Tensor | None = None,
        memo: Memo | None = None,
    ) -> Tensor:
        """Return `log Σ_j w_j K(‖(x_i - y_j) / h‖)`, differentiable once in `x`, `y` and `log_h`.

        Args:
            x: `(M, D)` queries. `None` stands for `y` itself, each row without its own term.
            y: `(N, D)` points.
            log_h: The log bandwidth: a scalar, or `(D,)`.
            log_w: `(N,)` log weights.
            skip: `(M,)` indices: row `i` leaves out column `skip[i]`, or none if that is -1.
            memo: Where to keep the result for the next call with the same bandwidth.

        Returns:
            `(M,)` log sums.
        """
        if torch.compiler.is_exporting():
            assert x is not None
            return dense_log_sum(x, y, log_h, log_w, self.kernel)
        if x is not None and len(x) == 0:
            return x.sum(1)  # empty, and part of the graph
        settings = SumSettings(
            kernel=self.kernel,
            backend=self.backend,
            dtype=self.dtype,
            with_derivative=log_h.ndim == 0 and log_h.requires_grad and torch.is_grad_enabled(),
            memo=memo or Memo(),
        )
        return LogSum.apply(x, y, log_h, log_w, skip, settings)

    def mean_shift(
        self, x: Tensor, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the step from each `x` to the mean of the `y`, weighted by the terms of `log_sum`.

        The arguments are those of `log_sum`. The kernel must have tails and the metric be Euclidean.
        No gradient is recorded.

        Returns:
            The `(M, D)` steps, and the `(M,)` log sums.
        """
        if not bool(log_h.isfinite().all()):
            raise ValueError(f"log_bandwidth is not finite ({log_h.tolist()}). Lower the learning rate.")
        with torch.no_grad():
            max_log_w = log_w.max()
            pairs = Pairs.from_points(x, y, log_h, log_w - max_log_w, skip, self.kernel)
            backend = choose(self.backend, x, y, self.kernel)
            steps, log_sum = stable.mean_shift(backend, pairs, self.dtype)
            return steps * log_h.exp(), log_sum + max_log_w

    def nearest(self, x: Tensor, y: Tensor, k: int, skip: Tensor | None = None) -> Tensor:
        """Find the `k` nearest points of each query, in the kernel's metric.

        Args:
            x: `(M, D)` queries.
            y: `(N, D)` points.
            k: The number of neighbours.
            skip: `(M,)` indices: row `i` leaves out the point `skip[i]`.

        Returns:
            `(M, k)` indices into `y`, the nearest first.
        """
        indices = torch.zeros(len(x), k, dtype=torch.int64, device=x.device)
        share = own_share()
        own_x = x.detach()[share]
        if len(own_x) > 0:
            own_skip = None if skip is None else skip[share]
            backend = choose(self.backend, x, y, self.kernel)
            indices[share] = backend.nearest(own_x, y.detach(), k, self.kernel.metric, own_skip)
        return sum_over_ranks(indices)

    def for_subsets(self, y: Tensor) -> "Reducer":
        """Return a reducer that keeps the back end of all of `y` when it is given only a part."""
        if self.backend == "auto" and prefers_numba(y, y, self.kernel):
            return replace(self, backend="numba")
        return self
