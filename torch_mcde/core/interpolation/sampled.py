"""Interpolations that are a function of the kernel density estimate, normalised by importance sampling."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.integration import BATCH, Normalizer, importance_estimate, rejection_sample
from torch_mcde.core.interpolation.base import Interpolation, Parameters
from torch_mcde.core.logspace import log_sum_exp
from torch_mcde.core.proposals import KernelDensity, Mixture
from torch_mcde.reductions import Memo

PILOT_SAMPLES = 8192  # the first batch, which tells how many more are needed
KEPT_BATCHES = 9  # later ones are drawn again when needed, which bounds the memory
TARGET_STDERR = 0.004
PAIR_BUDGET = 2**29  # of samples and points
MAX_DRIFT = 0.01  # in bandwidths: how far the points may move before their samples are drawn again


@dataclass(eq=False)
class _Samples:
    """The importance samples that serve all parameters within one cell of the grid."""

    center: Parameters
    drawn_around: Tensor  # the points at that time
    proposal: Mixture
    batch_sizes: list[int]
    batches: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)  # samples, and their log density

    def serve(self, center: Parameters) -> bool:
        return all(torch.equal(own, other) for own, other in zip(self.center, center, strict=True))


@dataclass(frozen=True, eq=False)
class FunctionOfKDE(Interpolation):
    """``q = g(KDE)``.

    A grid around the anchor divides the parameters into cells, and each cell has its own fixed samples. Within a
    cell the estimate of ``log Z`` is smooth and its gradient is exact. In the next one, a new proposal takes over.
    """

    _last_samples: list[_Samples] = field(default_factory=list)  # at most one; shared by `with_chain`

    @abstractmethod
    def from_kde(self, log_kde: Tensor, parameters: Parameters) -> Tensor:
        """Return ``log q`` from the log of the kernel density estimate."""

    @abstractmethod
    def is_kde(self, parameters: Parameters) -> bool:
        """Say whether ``q`` is the kernel density estimate itself."""

    def proposal(self, parameters: Parameters, slack: float) -> Mixture:
        """Return a proposal that also covers bandwidths larger by the factor ``exp(slack)``."""
        log_h = parameters.log_h
        if not self.chain.kernel.has_tails:
            log_h = log_h + slack
        return Mixture([1.0], [KernelDensity(self.chain.distinct, log_h)], self.chain.mirrors)

    def log_q(self, z: Tensor, parameters: Parameters) -> Tensor:
        return self.from_kde(self.chain.log_kde(z, parameters.log_h), parameters)

    def normalizer(self, parameters: Parameters) -> Normalizer:
        if self._integrates_to_one(parameters):
            return Normalizer(parameters.log_h.sum() * 0)  # zero, with a gradient of zero

        samples = self._samples_for(parameters)
        batches = [self._log_sums(samples, index, parameters) for index in range(len(samples.batch_sizes))]
        log_sum, log_sum_of_squares, log_sum_for_kde = torch.stack(batches).logsumexp(0)
        estimate = importance_estimate(log_sum, log_sum_of_squares, sum(samples.batch_sizes))
        if self._integrates_to_one(samples.center):
            # Dividing by the estimate of the KDE's integral makes Z exactly one at the cell's centre.
            return Normalizer(log_sum - log_sum_for_kde, estimate.stderr, estimate.ess)
        return estimate

    def sample(self, n: int, parameters: Parameters, rng: np.random.Generator) -> Tensor:
        if self._integrates_to_one(parameters):
            return KernelDensity(self.chain, parameters.log_h).draw(n, rng)
        proposal = self._samples_for(parameters).proposal
        return rejection_sample(lambda z: self.log_q(z, parameters), proposal, n, rng)

    def with_chain(self, chain: Chain) -> Self:
        """Keep the samples while the points stay close, so that ``Z`` is smooth in them too."""
        if all(self._is_close(chain, samples) for samples in self._last_samples):
            return replace(self, chain=chain)
        return replace(self, chain=chain, _last_samples=[])

    def _is_close(self, chain: Chain, samples: _Samples) -> bool:
        if chain.z.shape != self.chain.z.shape or chain.reducer != self.chain.reducer:
            return False
        drift = (chain.z - samples.drawn_around).abs()
        return bool((drift < MAX_DRIFT * self.anchor.log_h.exp()).all())

    def _integrates_to_one(self, parameters: Parameters) -> bool:
        return self.is_kde(parameters) and self.chain.mirrors is None

    @property
    def _cell_width(self) -> float:
        """In ``log h`` and ``log β``. The more dimensions, the faster a proposal goes out of shape."""
        return min(0.2, 0.4 / math.sqrt(self.chain.dim))

    def _cell_center(self, value: Tensor, anchor: Tensor) -> Tensor:
        cells_away = ((value.detach() - anchor) / self._cell_width).round()
        return anchor + cells_away * self._cell_width

    def _samples_for(self, parameters: Parameters) -> _Samples:
        """Return the samples of the parameters' cell. Only those of the last cell are kept."""
        center = Parameters(
            self._cell_center(parameters.log_h, self.anchor.log_h),
            self._cell_center(parameters.log_beta, self.anchor.log_beta),
        )
        for samples in self._last_samples:
            if samples.serve(center):
                return samples
        samples = self._plan_samples(center)
        self._last_samples[:] = [samples]
        return samples

    @cached_property
    def _kde_at_samples(self) -> WeakKeyDictionary[_Samples, dict[int, Memo]]:
        """The last kernel sums at each batch. They depend on the points, so `with_chain` does not share them."""
        return WeakKeyDictionary()

    @torch.no_grad()
    def _plan_samples(self, center: Parameters) -> _Samples:
        pilot = min(self.n_samples or PILOT_SAMPLES, PILOT_SAMPLES)
        proposal = self.proposal(center, slack=self._cell_width / 2)
        samples = _Samples(center, self.chain.z.detach(), proposal, batch_sizes=[pilot])
        total = self.n_samples or self._samples_needed(samples)
        samples.batch_sizes += [min(BATCH, total - start) for start in range(pilot, total, BATCH)]
        return samples

    def _samples_needed(self, pilot: _Samples) -> int:
        """Return the number of samples for `TARGET_STDERR`, within the budget, as a multiple of the pilot's."""
        log_sum, log_sum_of_squares, _ = self._log_sums(pilot, 0, pilot.center).tolist()
        relative_variance = math.inf
        if log_sum > -math.inf:
            relative_variance = PILOT_SAMPLES * math.exp(log_sum_of_squares - 2 * log_sum) - 1
        budget = min(8 * BATCH, max(BATCH, PAIR_BUDGET // self.chain.distinct.size))
        wanted = min(relative_variance / TARGET_STDERR**2, budget)
        return PILOT_SAMPLES * max(1, math.ceil(wanted / PILOT_SAMPLES - 0.5))

    def _log_sums(self, samples: _Samples, index: int, parameters: Parameters) -> Tensor:
        """Return the logs of three sums over one batch: of the weights, their squares, and the KDE's weights."""
        batch = samples.batches.get(index)
        if batch is None:
            with torch.no_grad():
                batch = samples.proposal.draw(samples.batch_sizes[index], np.random.default_rng([self.seed, index]))
        memo = None
        if index < KEPT_BATCHES:
            samples.batches[index] = batch
            memo = self._kde_at_samples.setdefault(samples, {}).setdefault(index, Memo())

        z, log_proposal = batch
        log_kde = self.chain.log_kde(z, parameters.log_h, memo=memo)
        log_weights = self.from_kde(log_kde, parameters) - log_proposal
        return log_sum_exp(torch.stack([log_weights, 2 * log_weights, log_kde - log_proposal], 1))
