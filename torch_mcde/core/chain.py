"""The Markov chain on the points: its weights and its stationary vector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_mcde.core.bounds import Mirrors
from torch_mcde.core.logspace import log_sum_exp
from torch_mcde.inputs import distinct_rows, values_are_readable
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Memo, Reducer, ScaledPoints


class ZeroDensityError(ValueError):
    """The bandwidth is so small that nothing is left to normalise."""

    def __str__(self) -> str:
        return "The density is zero everywhere: the kernels do not overlap enough. Use a larger bandwidth."


@dataclass(frozen=True, eq=False)
class Chain:
    """A random walk on the points, with the symmetric weights ``W_mn = w_m w_n K(d_mn / h) (1 - b δ_mn)``.

    The *degree* of point m is ``Σ_n W_mn / w_m``, scaled as a kernel density estimate. The stationary vector is
    proportional to the degree times the sample weight.

    A chain does not hold the bandwidth. Its methods take ``log_h``, a scalar or ``(D,)``, and are differentiable
    in it.

    Attributes:
        z: The ``(N, D)`` points.
        log_w: The ``(N,)`` log sample weights. The weights sum to one.
        reducer: Holds the kernel, and computes the sums over pairs.
        bias: The movement bias ``b``. At 1 the walk never stays where it is.
        mirrors: The walls at which the kernels are reflected, if there are any.
        groups: ``(N,)`` numbers that are equal for equal points. None if the points are known to differ.
    """

    z: Tensor
    log_w: Tensor
    reducer: Reducer
    bias: float = 1.0
    mirrors: Mirrors | None = None
    groups: Tensor | None = None

    @property
    def size(self) -> int:
        return self.z.shape[0]

    @property
    def dim(self) -> int:
        return self.z.shape[1]

    @property
    def kernel(self) -> RadialKernel:
        return self.reducer.kernel

    @property
    def indices(self) -> Tensor:
        return torch.arange(self.size, device=self.z.device)

    def with_gaussian_kernel(self) -> Self:
        """Return the chain on the same points under the Gaussian kernel and the Euclidean metric."""
        return replace(self, reducer=replace(self.reducer, kernel=RadialKernel()))

    # Kernel sums

    def log_kde(
        self, queries: Tensor, log_h: Tensor, leave_out: Tensor | None = None, memo: Memo | None = None
    ) -> Tensor:
        """Return the log kernel density estimate at ``(M, D)`` queries. Query i omits the point ``leave_out[i]``."""
        if self.mirrors is None:
            log_sums = self.reducer.log_sum(queries, self.z, log_h, self.log_w, leave_out, memo, self._scaled)
            return log_sums + self.log_peak(log_h)

        images = self.mirrors.images(queries)
        if leave_out is not None:
            leave_out = leave_out.repeat(len(images))
        log_sums = self.reducer.log_sum(images.flatten(0, 1), self.z, log_h, self.log_w, leave_out, memo, self._scaled)
        return log_sum_exp(log_sums.view(images.shape[:2])) + self.log_peak(log_h)

    def log_peak(self, log_h: Tensor) -> Tensor:
        """Return the log of the normalised kernel at zero, the paper's ``K(0) / h^D``."""
        return -log_h.expand(self.dim).sum() - self.kernel.log_volume(self.dim)

    def log_kde_of_others(self, log_h: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return `log_kde` at all points, or at these ``rows``, each without its own term.

        That term is masked and never subtracted, which would cancel for an isolated point.
        """
        if rows is not None:
            return self.log_kde(self.z[rows], log_h, leave_out=rows)
        if self.mirrors is not None:
            return self.log_kde(self.z, log_h, leave_out=self.indices, memo=self._last_pass)
        log_sums = self.reducer.log_sum(None, self.z, log_h, self.log_w, memo=self._last_pass)
        return log_sums + self.log_peak(log_h)

    @property
    def log_weight_of_others(self) -> Tensor:
        """``log(1 - w_m)``. Taking it from `log_kde_of_others` gives the leave-one-out density."""
        weight_of_others = -self.log_w.expm1()
        return weight_of_others.clamp_min(torch.finfo(self.log_w.dtype).tiny).log()

    def log_kernel(self, a: Tensor, b: Tensor, log_h: Tensor) -> Tensor:
        """Return ``log K``, summed over the mirror images, between points that broadcast against each other."""
        images = a[None]
        if self.mirrors is not None:
            images = self.mirrors.images(a.flatten(0, -2)).view(-1, *a.shape)
        profile = self.kernel.profile
        distances = torch.linalg.vector_norm((images - b) / log_h.exp(), self.kernel.metric.p, dim=-1)
        t = distances**profile.power
        if self.kernel.has_tails:
            return (-profile.rate * t).logsumexp(0)
        total = profile.evaluate(t)[0].sum(0)
        reached = total > 0
        return total.where(reached, 1.0).log().where(reached, -math.inf)

    @cached_property
    def _last_pass(self) -> Memo:
        """The last sum over all pairs, which several results need at the same bandwidth."""
        return Memo()

    @property
    def _scaled(self) -> ScaledPoints | None:
        return self._last_scaled if values_are_readable() else None

    @cached_property
    def _last_scaled(self) -> ScaledPoints:
        return ScaledPoints()

    # The stationary vector

    def log_degrees(self, log_h: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return the log of ``KDE(x_m) - b K(0) / (N h^D)``, equation 2.5, at all points or at these ``rows``."""
        log_others = self.log_kde_of_others(log_h, rows)
        if self.bias == 1:
            return log_others

        chosen = slice(None) if rows is None else rows
        log_own = self.log_w[chosen] + (math.log1p(-self.bias) + self.log_peak(log_h))
        if self.mirrors is not None:
            log_own = log_own + self.log_kernel(self.z[chosen], self.z[chosen], log_h)
        return log_sum_exp(torch.stack([log_others, log_own]))

    def log_stationary(self, log_h: Tensor) -> Tensor:
        """Return ``log π``, with ``π_m ∝ Σ_n W_mn``."""
        log_row_sums = self.log_degrees(log_h) + self.log_w
        if values_are_readable() and bool((log_row_sums == -math.inf).all()):
            raise ZeroDensityError()
        return log_row_sums.log_softmax(0)

    def expected_step(self, queries: Tensor, log_h: Tensor, leave_out: Tensor | None = None) -> Tensor:
        """Return the ``(M, D)`` mean of the first step from each query, which is the mean shift."""
        steps, _ = self.reducer.mean_shift(queries, self.z, log_h, self.log_w, leave_out, self._scaled)
        return steps

    # Repeated points

    @cached_property
    def distinct_rows(self) -> Tensor:
        """One row for each distinct point that has weight, in an order that the input's does not affect."""
        groups = self.indices if self.groups is None else self.groups
        rows = distinct_rows(groups, eligible=self.log_w > -math.inf)
        z = self.z.detach()[rows]
        tie_breaker = torch.arange(1, self.dim + 1, dtype=z.dtype, device=z.device).sin() * 1e-3
        sort_key = torch.linalg.vector_norm(z, dim=1) + z @ tie_breaker
        return rows[sort_key.argsort()]

    @cached_property
    def distinct(self) -> "Chain":
        """The chain on the `distinct_rows`, each with the weight of all its copies."""
        w = self.log_w.exp()
        if self.groups is not None:
            weight_of_group = torch.zeros_like(w).index_add_(0, self.groups, w)
            w = weight_of_group[self.groups]
        rows = self.distinct_rows
        return replace(self, z=self.z.detach()[rows], log_w=w[rows].log(), groups=None)
