"""The Markov chain on the points: its weights, stationary vector, transition matrix and walks."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.bounds import Mirrors
from torch_mcde.inputs import distinct_rows
from torch_mcde.reductions import Memo, Reducer

MAX_MATRIX = 5000  # points, for the one function that builds an N x N matrix


class ZeroDensityError(ValueError):
    """The bandwidth is so small that nothing is left to normalise."""

    def __str__(self) -> str:
        return "The density is zero everywhere: the kernels do not overlap enough. Use a larger bandwidth."


def log_sum_exp(terms: Tensor) -> Tensor:
    """`torch.logsumexp` over the first axis, with a zero gradient where every term is -inf."""
    empty = (terms == -math.inf).all(0)
    return terms.masked_fill(empty, 0).logsumexp(0).masked_fill(empty, -math.inf)


@dataclass(frozen=True, eq=False)
class Chain:
    """Weights ``W_mn = w_m w_n K(d_mn / h) (1 - b δ_mn)`` on preprocessed points.

    A *height* is ``Σ_n W_mn / w_m``, scaled as a kernel density estimate. Without sample weights it is
    proportional to the stationary vector.
    """

    z: Tensor  # (N, D)
    log_w: Tensor  # (N,), the weights sum to one
    reducer: Reducer
    bias: float = 1.0
    mirrors: Mirrors | None = None
    groups: Tensor | None = None  # (N,), equal for equal rows; None if the rows are known to differ

    @property
    def dim(self) -> int:
        return self.z.shape[1]

    @property
    def log_rest(self) -> Tensor:
        """The log weight of all points but each one, which turns `log_others` into a density."""
        return (-self.log_w.expm1()).clamp_min(torch.finfo(self.log_w.dtype).tiny).log()

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def log_kde(self, q: Tensor, log_h: Tensor, skip: Tensor | None = None, memo: Memo | None = None) -> Tensor:
        """Return the log of the kernel density estimate at ``q``; row ``i`` leaves out point ``skip[i]``."""
        if self.mirrors is None:
            return self.reducer.log_sum(q, self.z, log_h, self.log_w, skip, memo) + self.log_peak(log_h)
        images = self.mirrors.images(q)
        skip = None if skip is None else skip.repeat(len(images))
        terms = self.reducer.log_sum(images.flatten(0, 1), self.z, log_h, self.log_w, skip, memo)
        return log_sum_exp(terms.view(images.shape[:2])) + self.log_peak(log_h)

    def log_peak(self, log_h: Tensor) -> Tensor:
        """Return the log of the normalised kernel at zero, the paper's ``K(0) / h^D``."""
        return -log_h.expand(self.dim).sum() - self.reducer.kernel.log_volume(self.dim)

    def log_others(self, log_h: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return the log heights at ``b = 1``, of all points or of some.

        The own term is masked and never subtracted, which would cancel for a lonely point.
        """
        if rows is not None:
            return self.log_kde(self.z[rows], log_h, rows)
        if self.mirrors is not None:
            return self.log_kde(self.z, log_h, torch.arange(len(self.z), device=self.z.device), self._memo)
        return self.reducer.log_sum(None, self.z, log_h, self.log_w, memo=self._memo) + self.log_peak(log_h)

    def log_heights(self, log_h: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return the log of ``KDE(x_m) - b K(0) / (N h^D)``, the paper's equation 2.5."""
        others = self.log_others(log_h, rows)
        if self.bias == 1:
            return others
        z, log_w = (self.z, self.log_w) if rows is None else (self.z[rows], self.log_w[rows])
        own = log_w + (math.log1p(-self.bias) + self.log_peak(log_h))
        if self.mirrors is not None:
            own = own + self._log_kernel(z, z, log_h)
        return log_sum_exp(torch.stack([others, own]))

    def log_stationary(self, log_h: Tensor) -> Tensor:
        """Return ``log π``, with ``π_m ∝ Σ_n W_mn``."""
        log_pi = self.log_heights(log_h) + self.log_w
        if bool((log_pi == -math.inf).all()):
            raise ZeroDensityError()
        return log_pi.log_softmax(0)

    def transitions(self, log_h: Tensor, rows: Tensor) -> Tensor:
        """Return rows of the transition matrix ``Q``, equation 2.2. A point that can reach none stays put."""
        own = rows[:, None] == torch.arange(len(self.z), device=rows.device)
        log_weights = self._log_kernel(self.z[rows, None], self.z, log_h) + self.log_w
        log_weights = log_weights.where(~own, log_weights + (math.log1p(-self.bias) if self.bias < 1 else -math.inf))
        stuck = (log_weights == -math.inf).all(1, True)
        return log_weights.masked_fill(stuck & own, 0).softmax(1)

    def transition_matrix(self, log_h: Tensor) -> Tensor:
        n = len(self.z)
        if n > MAX_MATRIX:
            raise ValueError(
                f"The transition matrix is limited to {MAX_MATRIX} points (got {n}). "
                "stationary() and walk() work at any size."
            )
        blocks = torch.arange(n, device=self.z.device).split(max(1, 2**20 // (n * self.dim)))
        return torch.cat([self.transitions(log_h, rows) for rows in blocks])

    def walk(self, log_h: Tensor, steps: int, start: int | None, rng: np.random.Generator) -> Tensor:
        """Return the ``steps`` points that follow ``start``, which is drawn from π if None."""
        state = int(choose(self.log_stationary(log_h), 1, rng)) if start is None else start
        visited, path = dict[int, Tensor](), []
        for u in rng.random(steps):
            if state not in visited:
                if len(visited) * len(self.z) > 2**20:  # the rows that are kept stay few
                    visited.clear()
                visited[state] = self.transitions(log_h, torch.tensor([state], device=self.z.device))[0].cumsum(0)
            state = int(torch.searchsorted(visited[state], visited[state][-1] * (1 - u)))
            path.append(state)
        return torch.tensor(path, dtype=torch.int64, device=self.z.device)

    @cached_property
    def distinct_rows(self) -> Tensor:
        """One row for each distinct point that has weight, in an order that the input's does not affect."""
        groups = torch.arange(len(self.z), device=self.z.device) if self.groups is None else self.groups
        rows = distinct_rows(groups, self.log_w > -math.inf)
        z = self.z.detach()[rows]
        tilt = torch.arange(1, self.dim + 1, dtype=z.dtype, device=z.device).sin() * 1e-3  # breaks ties
        return rows[(torch.linalg.vector_norm(z, dim=1) + z @ tilt).argsort()]

    @cached_property
    def distinct(self) -> "Chain":
        """The chain on `distinct_rows`, each with the weight of all its copies."""
        w = self.log_w.exp()
        if self.groups is not None:
            w = torch.zeros_like(w).index_add_(0, self.groups, w)[self.groups]
        return replace(self, z=self.z.detach()[self.distinct_rows], log_w=w[self.distinct_rows].log(), groups=None)

    def _log_kernel(self, a: Tensor, b: Tensor, log_h: Tensor) -> Tensor:
        """Return ``log K`` between points that broadcast against each other."""
        kernel = self.reducer.kernel
        images = a[None] if self.mirrors is None else self.mirrors.images(a.flatten(0, -2)).view(-1, *a.shape)
        t = torch.linalg.vector_norm((images - b) / log_h.exp(), kernel.metric.p, dim=-1) ** kernel.profile.power
        if kernel.profile.rate:
            return (-kernel.profile.rate * t).logsumexp(0)
        value = kernel.profile.evaluate(t)[0].sum(0)
        return value.where(value > 0, 1.0).log().where(value > 0, -math.inf)


def choose(log_weights: Tensor, n: int, rng: np.random.Generator, even: bool = False) -> Tensor:
    """Draw ``n`` indices with the given odds: independently, or at even steps through the total weight."""
    total = (log_weights - log_weights.max()).exp().cumsum(0)
    u = (np.arange(n) + 1 - rng.random()) / n if even else 1 - rng.random(n)
    return torch.searchsorted(total, total.new_tensor(u) * total[-1]).clamp_max(len(total) - 1)
