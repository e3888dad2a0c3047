"""The rules that choose a bandwidth.

Every loss is taken over distinct rows, each left out with all its copies: otherwise repeated rows would
drive the bandwidth to zero. Above `QUERIES` rows a sample of them is scored against all points, so the
search costs time linear in N and needs no extrapolation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain, choose
from torch_mcde.core.interpolation import Cellular, Interpolation
from torch_mcde.kernels import RadialKernel

RuleName = Literal["nll", "loo", "cv", "scott", "silverman"]
Loss = Callable[[Tensor], Tensor]

QUERIES = 2048
FOLDS = 5
ASPECT = 20.0  # how far one dimension's bandwidth may depart from the common one
MAX_LEVERAGE = 2.0  # times the mean leverage: the correction is for the bulk, and one outlier must not set it
STEP = math.log(1.5)


def rule_of_thumb(rule: str, n: int, dim: int, kernel: RadialKernel) -> float:
    """Return Scott's or Silverman's bandwidth for unit variance; every kernel gets the Gaussian's variance."""
    size = n * (dim + 2) / 4 if rule == "silverman" else n
    return float(size ** (-1 / (dim + 4))) / kernel.deviation(dim)


@dataclass(frozen=True, eq=False)
class Search:
    """The losses of one data set as functions of ``log h``, and their minima."""

    interpolation: Interpolation
    tame: Tensor  # (N,), the rows that count in a loss
    tick: Callable[[], object]  # called after each evaluation
    unwhiten: bool  # also leave each row out of the whitening; see `_as_if_new`

    @property
    def points(self) -> Chain:
        return self.interpolation.chain.distinct

    @cached_property
    def _log_w(self) -> Tensor:
        tame = self.tame[self.interpolation.chain.distinct_rows]
        return self.points.log_w.where(tame, -math.inf).log_softmax(0)

    @cached_property
    def queries(self) -> tuple[Tensor | None, Tensor]:
        """The distinct rows that a loss averages over (None for all), and their weights."""
        n, w = len(self._log_w), self._log_w.exp()
        if n <= 2 * QUERIES:
            return None, w
        # The outermost rows decide much of a loss, so half of the sample is drawn by distance from the centre.
        far = self.points.z.square().sum(1).square() * w
        odds = w + far / far.sum()
        rng = np.random.default_rng(self.interpolation.seed)
        rows, counts = choose(odds.log(), QUERIES, rng, even=True).unique(return_counts=True)
        shares = counts * (w / odds)[rows]
        return rows, shares / shares.sum()

    def mean(self, values: Tensor) -> Tensor:
        w = self.queries[1]
        return (values.where(w > 0, 0.0) * w).sum()

    def left_out(self, log_h: Tensor, points: Chain | None = None) -> Tensor:
        """The mean of ``-log height`` at ``b = 1``."""
        points = points or self.points
        if self.unwhiten:
            q, rows = self._as_if_new
            return -self.mean(points.log_kde(q, log_h, rows))
        return -self.mean(points.log_others(log_h, self.queries[0]))

    def loo(self, log_h: Tensor) -> Tensor:
        """The leave-one-out loss of the kernel density estimate, from the paper's "Practical tips"."""
        rows, rest = self.queries[0], self.points.log_rest
        return self.left_out(log_h) + self.mean(rest if rows is None else rest[rows])

    @cached_property
    def _as_if_new(self) -> tuple[Tensor, Tensor]:
        """The query rows, each moved to where a whitening that had not seen it would put it.

        A whitening draws its own rows in, so with few rows for each dimension the plain loss is too hopeful.
        Without row ``z``, offsets along ``z`` grow by ``1 / sqrt(1 - leverage)`` (Sherman-Morrison). That is
        applied to the offset from the nearest neighbour, whose term matters most.
        """
        z, rows = self.points.z, self.queries[0]
        rows = torch.arange(len(z), device=z.device) if rows is None else rows
        q, direction = z[rows], torch.nn.functional.normalize(z[rows], dim=1)
        offset = q - z[self.points.reducer.nearest(q, z, 1, rows)[:, 0]]
        leverage = (q.square().sum(1).clamp_max(MAX_LEVERAGE * z.shape[1]) / len(z)).clamp_max(0.5)
        return q + direction * ((offset * direction).sum(1) * ((1 - leverage).rsqrt() - 1))[:, None], rows

    def cv(self, log_h: Tensor) -> Tensor:
        """The k-fold cross-validated loss of the kernel density estimate."""
        z, log_w, rows = self.points.z, self.points.log_w, self.queries[0]
        order = np.random.default_rng(self.interpolation.seed).permutation(len(z))
        fold = torch.as_tensor(order % FOLDS, device=z.device)
        q, own = (z, fold) if rows is None else (z[rows], fold[rows])
        out = q.new_empty(len(q))
        for k in range(min(FOLDS, len(z))):
            rest = replace(self.points, z=z[fold != k], log_w=log_w[fold != k].log_softmax(0))
            out[own == k] = rest.log_kde(q[own == k], log_h)
        return -self.mean(out)

    def nll(self, log_h: Tensor) -> Tensor:
        """Equation 2.7 for ``linear`` and ``nearest``."""
        rows, (cells, log_volumes) = self.queries[0], self._cells
        heights = self.points.log_heights(log_h, rows)
        at_cells = heights if cells is None else self.points.log_heights(log_h, cells)
        return ((at_cells + log_volumes).logsumexp(0) - self.mean(heights)).nan_to_num(math.inf, math.inf)

    @cached_property
    def _cells(self) -> tuple[Tensor | None, Tensor]:
        """The rows over which ``Z`` is summed, and their log volumes."""
        assert isinstance(self.interpolation, Cellular)
        log_volumes = self.interpolation.log_volumes[self.interpolation.chain.distinct_rows]
        if self.queries[0] is None:
            return None, log_volumes
        odds = log_volumes.softmax(0) + self.points.log_w.exp()  # for the outskirts' volume, and the bulk's mass
        rng = np.random.default_rng(self.interpolation.seed)
        rows, counts = choose(odds.log(), 2 * QUERIES, rng, even=True).unique(return_counts=True)
        return rows, log_volumes[rows] + (counts / QUERIES / odds[rows]).log()

    def scale(self) -> Tensor:
        """Return each dimension's log standard deviation."""
        w = self._log_w.exp()
        variance = w @ (self.points.z - w @ self.points.z).square() * len(w) / (len(w) - 1)
        return variance.log() / 2

    def find(self, rule: str, per_dimension: bool) -> Tensor:
        """Return ``log h`` by a rule. For a sampled interpolation, ``nll`` means ``loo`` here."""
        points, scale = self.points, self.scale()
        level = (2 * scale).logsumexp(0) / 2 - math.log(points.dim) / 2
        start = scale.where(scale > -math.inf, level) if per_dimension else level
        thumb = math.log(rule_of_thumb(rule, len(points.z), points.dim, points.reducer.kernel))
        if rule in ("scott", "silverman"):
            return start + thumb
        start = self._aspect(start) if per_dimension else start + thumb
        cellular = rule == "nll" and isinstance(self.interpolation, Cellular)
        loss = self.nll if cellular else self.cv if rule == "cv" else self.loo
        return start + self._minimize(lambda t: loss(start + t), scan=cellular or self._is_rough)

    @property
    def _is_rough(self) -> bool:
        """A compact kernel's loss has kinks, and the uniform kernel's has steps."""
        return not self.points.reducer.kernel.profile.rate

    def _minimize(self, loss: Callable[[float], Tensor], scan: bool) -> float:
        """Walk a grid to the lowest cell, then refine by Brent's method. No gradient is needed."""
        from scipy.optimize import minimize_scalar

        values: dict[float, float] = {}

        def at(t: float) -> float:
            if t not in values:
                values[t] = float(loss(t))
                self.tick()
            return values[t]

        first = next((k for k in range(80) if at(k * STEP) < math.inf), None)
        if first is None:
            raise ValueError("No bandwidth gives every point a neighbour. Use a kernel with tails.")
        best, patience = first, 5 if scan else 1
        for direction, limit in ((1, first + 12), (-1, -60)):
            k = best
            while k != limit and abs(k - best) < patience and at(k * STEP) < math.inf:
                k += direction
                if at(k * STEP) < at(best * STEP) - 1e-6:
                    best = k
        ceiling = at(best * STEP) + 1e3  # Brent's parabolas need finite values
        bounds = ((best - 1) * STEP, (best + 1) * STEP)
        minimize_scalar(lambda t: min(at(t), ceiling), bounds=bounds, options={"xatol": 0.003})
        return min(values, key=values.__getitem__)

    def _aspect(self, scale: Tensor) -> Tensor:
        """Return one bandwidth for each dimension, by the leave-one-out loss of the Gaussian kernel."""
        from scipy.optimize import minimize

        points = replace(self.points, reducer=replace(self.points.reducer, kernel=RadialKernel()))
        start = scale + math.log(rule_of_thumb("scott", len(points.z), points.dim, RadialKernel()))
        start = start + self._minimize(lambda t: self.left_out(start + t, points), scan=False)

        def loss(offsets: np.ndarray) -> tuple[float, list[float]]:
            with torch.enable_grad():
                log_h = (start + start.new_tensor(offsets)).requires_grad_()
                value = self.left_out(log_h, points)
                self.tick()
                return float(value.detach()), torch.autograd.grad(value, log_h)[0].tolist()

        limits = [(-math.log(ASPECT), math.log(ASPECT))] * points.dim
        found = minimize(loss, np.zeros(points.dim), jac=True, bounds=limits, options={"maxiter": 25, "gtol": 1e-3})
        return start + start.new_tensor(found.x) - math.log(self.points.reducer.kernel.deviation(points.dim))
