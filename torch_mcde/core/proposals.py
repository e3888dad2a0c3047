"""Densities that are easy to draw from and to evaluate: the proposals of importance sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.bounds import Mirrors
from torch_mcde.core.chain import Chain
from torch_mcde.core.logspace import draw_indices, log_sum_exp


class Component(Protocol):
    """One part of a `Mixture`."""

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        """Return ``(n, D)`` samples."""

    def log_prob(self, z: Tensor) -> Tensor:
        """Return the log density at ``(M, D)`` rows."""


@dataclass(frozen=True)
class KernelDensity:
    """The kernel density estimate on a chain's points."""

    chain: Chain
    log_h: Tensor

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        chain = self.chain
        offsets = chain.z.new_tensor(chain.kernel.sample(n, chain.dim, rng))
        centers = chain.z[draw_indices(chain.log_w, n, rng)]
        return centers + offsets * self.log_h.exp()

    def log_prob(self, z: Tensor) -> Tensor:
        return self.chain.log_kde(z, self.log_h)


@dataclass(frozen=True)
class Box:
    """The uniform density on a box."""

    low: Tensor
    high: Tensor

    @property
    def log_volume(self) -> Tensor:
        return (self.high - self.low).log().sum()

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        uniform = self.low.new_tensor(rng.random((n, len(self.low))))
        return self.low + uniform * (self.high - self.low)

    def log_prob(self, z: Tensor) -> Tensor:
        return torch.where(self.contains(z), -self.log_volume, -math.inf)

    def contains(self, z: Tensor) -> Tensor:
        slack = 1e-12 * (self.high - self.low)  # a stored point on a face is inside, however it was rounded
        return ((z >= self.low - slack) & (z <= self.high + slack)).all(1)


@dataclass(frozen=True)
class Mixture:
    """A proposal of several components.

    Attributes:
        shares: The components' weights, which sum to one.
        components: The densities.
        mirrors: Walls at which samples are folded back, if the components are reflected there.
    """

    shares: Sequence[float]
    components: Sequence[Component]
    mirrors: Mirrors | None = None

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return ``(n, D)`` samples and their log density. That is +inf for a lost sample, which then has no weight."""
        counts = rng.multinomial(n, self.shares)
        streams = rng.spawn(len(self.components))
        parts = zip(self.components, counts, streams, strict=True)
        z = torch.cat([component.draw(count, stream) for component, count, stream in parts])
        if self.mirrors is not None:
            z = self.mirrors.fold(z)

        log_proposal = self._log_prob(z)
        kept = log_proposal > -math.inf
        if self.mirrors is not None:
            kept &= self.mirrors.contains(z)
        return z, log_proposal.where(kept, math.inf)

    def _log_prob(self, z: Tensor) -> Tensor:
        parts = zip(self.shares, self.components, strict=True)
        return log_sum_exp(torch.stack([component.log_prob(z) + math.log(share) for share, component in parts]))
