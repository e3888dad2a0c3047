"""Interpolations that are a function of the kernel density estimate, normalised by importance sampling."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain, log_sum_exp
from torch_mcde.core.integration import BATCH, Kernels, Mixture, Normalizer, draw_mixture, estimate, reject
from torch_mcde.core.interpolation.base import Interpolation, Params
from torch_mcde.reductions import Memo

FIRST_BATCH = 8192
KEPT_BATCHES = 9  # later ones are drawn again when needed, which bounds the memory
TARGET_STDERR = 0.004


@dataclass
class _Draws:
    """The samples that serve all parameters within one cell of a grid."""

    cell: list[float]
    points: Tensor
    mixture: Mixture
    sizes: list[int]
    batches: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Sampled(Interpolation):
    """``q = g(KDE)``.

    The samples stay fixed while the parameters stay within a cell of a grid around the anchor. There the
    estimate of ``log Z`` is smooth and its gradient is exact. In the next cell, a new proposal takes over.
    """

    _draws: list[_Draws] = field(default_factory=list)  # at most one

    @abstractmethod
    def from_kde(self, log_kde: Tensor, params: Params) -> Tensor:
        """Return ``log q`` from the log of the kernel density estimate."""

    @abstractmethod
    def is_kde(self, params: Params) -> bool:
        """Say whether ``q`` is the kernel density estimate itself, whose integral is one."""

    def mixture(self, params: Params, slack: float) -> Mixture:
        """Return a proposal that also covers bandwidths larger by the factor ``exp(slack)``."""
        return [
            (
                1.0,
                Kernels(self.chain.distinct, params.log_h + slack * (not self.chain.reducer.kernel.profile.rate)),
            )
        ]

    def log_q(self, z: Tensor, params: Params) -> Tensor:
        return self.from_kde(self.chain.log_kde(z, params.log_h), params)

    def normalizer(self, params: Params) -> Normalizer:
        if self.is_kde(params) and self.chain.mirrors is None:
            return Normalizer(params.log_h.sum() * 0)
        center = self._enter_cell(params)
        sizes = self._draws[0].sizes
        sums = torch.stack([self._log_sums(index, params) for index in range(len(sizes))]).logsumexp(0)
        result = estimate(sums[0], sums[1], sum(sizes))
        if self.is_kde(center) and self.chain.mirrors is None:  # divide by the estimate of one, to meet it exactly
            return result._replace(log_z=sums[0] - sums[2])
        return result

    def sample(self, n: int, params: Params, rng: np.random.Generator) -> Tensor:
        if self.is_kde(params) and self.chain.mirrors is None:
            return Kernels(self.chain, params.log_h).draw(n, rng)
        self._enter_cell(params)

        def propose(size: int) -> tuple[Tensor, Tensor]:
            z, log_g = draw_mixture(self._draws[0].mixture, self.chain, size, rng)
            return z, self.log_q(z, params) - log_g

        return reject(propose, n, rng)

    def moved(self, chain: Chain) -> Self:
        """Keep the samples while the points stay close, so that ``Z`` is smooth in them too."""
        same = chain.z.shape == self.chain.z.shape and chain.reducer == self.chain.reducer
        reach = 0.01 * self.anchor.log_h.exp()
        close = same and all(bool(((chain.z - d.points).abs() < reach).all()) for d in self._draws)
        return replace(self, chain=chain, _draws=self._draws if close else [])

    @cached_property
    def _memos(self) -> dict[int, Memo]:
        return {}

    def _enter_cell(self, params: Params) -> Params:
        """Make the draws those of the parameters' cell, and return its centre."""
        step = min(0.2, 0.4 / math.sqrt(self.chain.dim))
        center = Params(
            *(a + ((p.detach() - a) / step).round() * step for p, a in zip(params, self.anchor, strict=True))
        )
        cell = torch.cat([part.reshape(-1) for part in center]).tolist()
        if self._draws and self._draws[0].cell == cell:
            return center
        self._memos.clear()
        with torch.no_grad():
            n = self.n_samples or FIRST_BATCH
            first = min(n, FIRST_BATCH)
            self._draws[:] = [_Draws(cell, self.chain.z.detach(), self.mixture(center, step / 2), [first])]
            if self.n_samples is None:  # as many as the first batch says are needed, within a budget
                total, squares, _ = self._log_sums(0, center).tolist()
                variance = first * math.exp(squares - 2 * total) - 1 if total > -math.inf else math.inf
                budget = min(8 * BATCH, max(BATCH, 2**29 // len(self.chain.distinct.z)))
                n = first * max(1, math.ceil(min(variance / TARGET_STDERR**2, budget) / first - 0.5))
        self._draws[0].sizes += [min(BATCH, n - start) for start in range(first, n, BATCH)]
        return center

    def _log_sums(self, index: int, params: Params) -> Tensor:
        """Return the logs of one batch's sums: of the weights, their squares, and the weights of the KDE."""
        draws = self._draws[0]
        if (batch := draws.batches.get(index)) is None:
            with torch.no_grad():
                rng = np.random.default_rng([self.seed, index])
                batch = draw_mixture(draws.mixture, self.chain, draws.sizes[index], rng)
        memo = None
        if index < KEPT_BATCHES:
            draws.batches[index], memo = batch, self._memos.setdefault(index, Memo())
        log_kde = self.chain.log_kde(batch[0], params.log_h, memo=memo)
        log_weights = self.from_kde(log_kde, params) - batch[1]
        return log_sum_exp(torch.stack([log_weights, 2 * log_weights, log_kde - batch[1]], 1))


class KDEExtension(Sampled):
    """The paper's f1, equation A.2: ``q = max(KDE - b K(0) / (N h^D), 0)``."""

    def from_kde(self, log_kde: Tensor, params: Params) -> Tensor:
        if self.chain.bias == 0:
            return log_kde
        log_own = (2 * self.chain.log_w).logsumexp(0)  # 1 / N without sample weights
        deficit = math.log(self.chain.bias) + log_own + self.chain.log_peak(params.log_h) - log_kde
        positive = ~(deficit >= 0)  # NaN, which only an exported program lets in, stays NaN
        return (log_kde + (-deficit.where(positive, -1.0).expm1()).log()).where(positive, -math.inf)

    def is_kde(self, params: Params) -> bool:
        return self.chain.bias == 0
