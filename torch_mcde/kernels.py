"""The kernels and the metrics, each once: formula, volume in D dimensions and sampler.

A formula uses only methods that tensors, KeOps lazy tensors and our SIMD lanes have in common, so
it serves every back end. Kernels are scaled to ``K(0) = 1`` and written in ``t = u ** power``, where
``u = d / h``; this spares a square root where the kernel is a function of ``u ** 2``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

KernelName = Literal[
    "gaussian", "exponential", "uniform", "triangular", "epanechnikov", "cosine", "biweight", "triweight"
]
MetricName = Literal["euclidean", "manhattan", "chebyshev"]
Formula = Any  # a tensor, a lazy tensor or lanes


class Kernel(ABC):
    """A radial profile ``K``."""

    power: int
    rate: float = 0.0  # log K = -rate * t; zero for a kernel of compact support

    @abstractmethod
    def evaluate(self, t: Formula, offset: Formula | None = None) -> tuple[Formula, Formula]:
        """Return ``K`` and ``dK/dt``, both times ``exp(offset)``."""

    @abstractmethod
    def log_moment(self, dim: int) -> float:
        """Return the logarithm of ``dim ∫ u^(dim - 1) K(u) du``."""

    @abstractmethod
    def radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the density proportional to ``u^(dim - 1) K(u)``."""


@dataclass(frozen=True)
class Tailed(Kernel):
    """``K = exp(-rate u^power)``."""

    power: int
    rate: float

    def evaluate(self, t: Formula, offset: Formula | None = None) -> tuple[Formula, Formula]:
        exponent = t * -self.rate
        value = (exponent if offset is None else exponent + offset).exp()
        return value, value * -self.rate

    def log_moment(self, dim: int) -> float:
        return math.lgamma(dim / self.power + 1) - dim / self.power * math.log(self.rate)

    def radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(dim / self.power, 1 / self.rate, n) ** (1 / self.power)


class Compact(Kernel):
    """A kernel that is zero for ``u > 1``."""

    @abstractmethod
    def profile(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        """Return ``K`` and ``dK/dt`` from ``gap = max(1 - t, 0)`` and the indicator of ``t <= 1``."""

    def evaluate(self, t: Formula, offset: Formula | None = None) -> tuple[Formula, Formula]:
        value, slope = self.profile((1.0 - t).relu(), 1.0 - (t - 1.0).relu().sign())
        if offset is None:
            return value, slope
        factor = offset.exp()
        return value * factor, slope * factor


@dataclass(frozen=True)
class Polynomial(Compact):
    """``K = (1 - u^power)^degree``."""

    power: int
    degree: int

    def profile(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        value = lower = inside
        for _ in range(self.degree):
            value, lower = value * gap, value
        return value, lower * -float(self.degree) if self.degree else inside - inside  # KeOps makes x * 0 an int

    def log_moment(self, dim: int) -> float:
        a = dim / self.power
        return math.lgamma(a + 1) + math.lgamma(self.degree + 1) - math.lgamma(a + self.degree + 1)

    def radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        return rng.beta(dim / self.power, self.degree + 1, n) ** (1 / self.power)


class Cosine(Compact):
    """``K = cos(π u / 2)``."""

    power = 1

    def profile(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        angle = gap * (math.pi / 2)
        return angle.sin(), angle.cos() * inside * (-math.pi / 2)

    def log_moment(self, dim: int) -> float:
        terms = np.cumprod(math.pi / 2 / np.arange(dim + 1, dim + 41))  # the sine's series, integrated
        return math.log(terms[0::4].sum() - terms[2::4].sum())

    def radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        kept = np.empty(0)
        while len(kept) < n:  # by rejection from the triangular kernel
            u = rng.beta(dim, 2, 2 * n)
            kept = np.concatenate([kept, u[rng.random(2 * n) < np.sinc((1 - u) / 2)]])
        return kept[:n]


@dataclass(frozen=True)
class Metric:
    """A p-norm. Back ends compute its *gauge* ``r = d ** power``."""

    p: float
    power: int
    draw: Callable[[np.random.Generator, tuple[int, int]], np.ndarray]  # a density that depends on d alone
    sphere_variance: Callable[[int], float]  # of one coordinate on the unit sphere

    def log_ball(self, dim: int) -> float:
        """Return the log volume of the unit ball."""
        return dim * (math.log(2) + math.lgamma(1 / self.p + 1)) - math.lgamma(dim / self.p + 1)

    def half_slope(self, difference: Formula, gauge: Formula) -> Formula:
        """Return ``dr / d difference``, divided by ``power``."""
        if self.p == 2:
            return difference
        if self.p == 1:
            return difference.sign()
        return difference.sign() * (1.0 - (gauge - difference.abs()).sign())


KERNELS: dict[str, Kernel] = {
    "gaussian": Tailed(2, 0.5),
    "exponential": Tailed(1, 1.0),
    "uniform": Polynomial(2, 0),
    "triangular": Polynomial(1, 1),
    "epanechnikov": Polynomial(2, 1),
    "cosine": Cosine(),
    "biweight": Polynomial(2, 2),
    "triweight": Polynomial(2, 3),
}
METRICS: dict[str, Metric] = {
    "euclidean": Metric(2, 2, lambda rng, size: rng.standard_normal(size), lambda d: 1 / d),
    "manhattan": Metric(1, 1, lambda rng, size: rng.laplace(size=size), lambda d: 2 / (d * (d + 1))),
    "chebyshev": Metric(math.inf, 1, lambda rng, size: rng.uniform(-1, 1, size), lambda d: (d + 2) / (3 * d)),
}


@dataclass(frozen=True)
class RadialKernel:
    """A kernel in a metric: the function ``K(‖x‖)`` that sits on every point."""

    kernel_name: str = "gaussian"
    metric_name: str = "euclidean"
    stepping: bool = False  # make `pull` the weight -K, so that a "gradient" is the chain's expected step

    @property
    def profile(self) -> Kernel:
        return KERNELS[self.kernel_name]

    @property
    def metric(self) -> Metric:
        return METRICS[self.metric_name]

    @property
    def has_tails(self) -> bool:
        """Whether the kernel is positive everywhere, rather than of compact support."""
        return self.profile.rate > 0

    def argument(self, gauge: Formula) -> Formula:
        """Return the kernel's ``t`` for the metric's ``r``."""
        if self.profile.power == self.metric.power:
            return gauge
        return gauge.sqrt() if self.metric.power == 2 else gauge * gauge

    def pull(self, gauge: Formula, slope: Formula) -> Formula:
        """Turn ``dK/dt`` into the factor of `Metric.half_slope` in the gradient of ``K``."""
        if self.stepping:
            return slope * (1 / self.profile.rate)
        if self.profile.power == self.metric.power:
            return slope * float(self.metric.power)
        return slope * (gauge + 1e-30).rsqrt() if self.metric.power == 2 else slope * gauge * 2.0

    def log_volume(self, dim: int) -> float:
        """Return ``log ∫ K(‖x‖) dx``."""
        return self.metric.log_ball(dim) + self.profile.log_moment(dim)

    def deviation(self, dim: int) -> float:
        """Return the standard deviation of one coordinate under the normalised kernel."""
        ratio = math.exp(self.profile.log_moment(dim + 2) - self.profile.log_moment(dim))
        return math.sqrt(ratio * dim / (dim + 2) * self.metric.sphere_variance(dim))

    def sample(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``(n, dim)`` offsets from the normalised kernel."""
        directions = self.metric.draw(rng, (n, dim))
        directions /= np.linalg.norm(directions, self.metric.p, axis=1, keepdims=True)
        return directions * self.profile.radii(n, dim, rng)[:, None]
