"""Importance sampling: the normaliser ``Z = ∫ q`` with its error, and draws from ``q / Z``."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.chain import Chain, ZeroDensityError, choose, log_sum_exp

BATCH = 16384  # samples in memory at a time


class Normalizer(NamedTuple):
    """``log Z``, its standard error, and the effective sample size. An exact ``Z`` has 0 and infinity."""

    log_z: Tensor
    stderr: float = 0.0
    ess: float = math.inf

    @property
    def constant(self) -> Tensor:
        """``1 / Z``: the paper's C1 for ``interpolation="kde"``, and its C2 for ``"linear"``."""
        return (-self.log_z).exp()


def estimate(log_total: Tensor, log_squares: Tensor, n: int) -> Normalizer:
    """Return the normaliser from the log of the sum of ``n`` importance weights, and of their squares."""
    if float(log_total.detach()) == -math.inf:
        raise ZeroDensityError()
    ess = math.exp(float((2 * log_total - log_squares).detach()))
    return Normalizer(log_total - math.log(n), math.sqrt(max(1 / ess - 1 / n, 0.0)), ess)


class Source(Protocol):
    """A density that is easy to draw from."""

    def draw(self, n: int, rng: np.random.Generator) -> Tensor: ...

    def log_prob(self, z: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Kernels:
    """A kernel density estimate on a chain's points."""

    chain: Chain
    log_h: Tensor

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        z = self.chain.z
        offsets = z.new_tensor(self.chain.reducer.kernel.sample(n, self.chain.dim, rng))
        return z[choose(self.chain.log_w, n, rng)] + offsets * self.log_h.exp()

    def log_prob(self, z: Tensor) -> Tensor:
        return self.chain.log_kde(z, self.log_h)


@dataclass(frozen=True)
class Box:
    """The uniform density on a box."""

    low: Tensor
    high: Tensor

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.low + self.low.new_tensor(rng.random((n, len(self.low)))) * (self.high - self.low)

    def log_prob(self, z: Tensor) -> Tensor:
        return torch.where(self.holds(z), -(self.high - self.low).log().sum(), -math.inf)

    def holds(self, z: Tensor) -> Tensor:
        slack = 1e-12 * (self.high - self.low)  # a stored point on a face is inside, however it was rounded
        return ((z >= self.low - slack) & (z <= self.high + slack)).all(1)


Mixture = Sequence[tuple[float, Source]]


def draw_mixture(mixture: Mixture, chain: Chain, n: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return samples, folded into the chain's support, and their log density; +inf marks a lost sample."""
    counts = rng.multinomial(n, [share for share, _ in mixture])
    streams = rng.spawn(len(mixture))
    z = torch.cat([part.draw(m, own) for (_, part), m, own in zip(mixture, counts, streams, strict=True)])
    z, kept = (z, True) if chain.mirrors is None else chain.mirrors.fold(z)
    log_g = log_sum_exp(torch.stack([part.log_prob(z) + math.log(share) for share, part in mixture]))
    return z, log_g.where((log_g > -math.inf) & kept, math.inf)


def reject(propose: Callable[[int], tuple[Tensor, Tensor]], n: int, rng: np.random.Generator) -> Tensor:
    """Draw ``n`` rows by rejection from ``propose``, which gives samples and their log importance weights.

    The envelope is the largest weight seen. When a larger one turns up, the rows kept so far are thinned
    to match it, so only a region that no proposal has reached can be under-represented.
    """
    rows, levels, bound = list[Tensor](), list[Tensor](), -math.inf
    while not levels or int((torch.cat(levels) >= bound).sum()) < n:
        z, log_weights = propose(BATCH)
        bound = max(bound, float(log_weights.max()))
        if bound == -math.inf:
            raise ZeroDensityError()
        level = log_weights + z.new_tensor(rng.standard_exponential(len(z)))
        rows.append(z[level >= bound])
        levels.append(level[level >= bound])
    kept = torch.cat(rows)[torch.cat(levels) >= bound]
    return kept[torch.as_tensor(rng.permutation(len(kept))[:n], device=kept.device)]
