"""The kernels and the metrics. Each has its formula, its volume in D dimensions and its sampler here.

A `RadialKernel` combines a `Profile` with a `Metric`. Its value for two points is computed in four steps:

- `d` is their distance in bandwidths;
- `rdist = d ** metric.power` is the *reduced distance*, as in scikit-learn. Back ends compute this one;
- `t = d ** profile.power` is the profile's argument;
- `K(t)` is the profile, scaled to `K(0) = 1`.

The two powers avoid a square root where the kernel is a function of `d²`.

A formula uses only methods that tensors, KeOps' lazy tensors and the Numba back end's `Lanes` have in common,
so it serves every back end. To add a kernel, give it an entry in `KERNELS` and its name in `KernelName`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

KernelName = Literal[
    "gaussian", "exponential", "uniform", "triangular", "epanechnikov", "cosine", "biweight", "triweight"
]
MetricName = Literal["euclidean", "manhattan", "chebyshev"]
Formula = Any  # a tensor, a lazy tensor or lanes

RSQRT_EPSILON = 1e-30  # keeps 1 / d finite where two points coincide
SINE_TERMS = 40  # of the series for the cosine kernel's volume: more than float64 needs


class Profile(ABC):
    """How a kernel falls with the distance: `K(t)`, with `t = d ** power`."""

    power: int
    rate: float = 0.0  # log K = -rate * t; zero for a kernel of compact support

    @abstractmethod
    def evaluate(self, t: Formula, log_factor: Formula | None = None) -> tuple[Formula, Formula]:
        """Return the value `K` and the slope `dK/dt`, both times `exp(log_factor)`."""

    @abstractmethod
    def log_radial_integral(self, dim: int) -> float:
        """Return the log of `dim ∫ d^(dim - 1) K dd`: the kernel's volume divided by that of the unit ball."""

    @abstractmethod
    def sample_radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `n` distances from the density proportional to `d^(dim - 1) K`."""


@dataclass(frozen=True)
class ExponentialProfile(Profile):
    """`K = exp(-rate d^power)`, which is positive everywhere."""

    power: int
    rate: float

    def evaluate(self, t: Formula, log_factor: Formula | None = None) -> tuple[Formula, Formula]:
        exponent = t * -self.rate
        if log_factor is not None:
            exponent = exponent + log_factor
        value = exponent.exp()
        return value, value * -self.rate

    def log_radial_integral(self, dim: int) -> float:
        shape = dim / self.power
        return math.lgamma(shape + 1) - shape * math.log(self.rate)

    def sample_radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        t = rng.gamma(dim / self.power, 1 / self.rate, n)
        return t ** (1 / self.power)


class CompactProfile(Profile):
    """A profile that is zero for `d > 1`."""

    @abstractmethod
    def from_gap(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        """Return `K` and `dK/dt` from `gap = max(1 - t, 0)` and `inside`, the indicator of `t <= 1`."""

    def evaluate(self, t: Formula, log_factor: Formula | None = None) -> tuple[Formula, Formula]:
        gap = (1.0 - t).relu()
        inside = 1.0 - (t - 1.0).relu().sign()
        value, slope = self.from_gap(gap, inside)
        if log_factor is None:
            return value, slope
        factor = log_factor.exp()
        return value * factor, slope * factor


@dataclass(frozen=True)
class PolynomialProfile(CompactProfile):
    """`K = (1 - d^power)^degree`."""

    power: int
    degree: int

    def from_gap(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        if self.degree == 0:
            return inside, inside - inside  # KeOps would turn `inside * 0` into an int
        one_degree_lower = inside
        for _ in range(self.degree - 1):
            one_degree_lower = one_degree_lower * gap
        return one_degree_lower * gap, one_degree_lower * -float(self.degree)

    def log_radial_integral(self, dim: int) -> float:
        shape = dim / self.power
        return math.lgamma(shape + 1) + math.lgamma(self.degree + 1) - math.lgamma(shape + self.degree + 1)

    def sample_radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        t = rng.beta(dim / self.power, self.degree + 1, n)
        return t ** (1 / self.power)


class CosineProfile(CompactProfile):
    """`K = cos(π d / 2)`, computed as `sin(π (1 - d) / 2)`, which is exactly zero outside."""

    power = 1

    def from_gap(self, gap: Formula, inside: Formula) -> tuple[Formula, Formula]:
        angle = gap * (math.pi / 2)
        return angle.sin(), angle.cos() * inside * (-math.pi / 2)

    def log_radial_integral(self, dim: int) -> float:
        # The sine's series, integrated term by term, is the alternating sum of (π/2)^k dim! / (dim + k)! for odd k.
        k = np.arange(1, SINE_TERMS + 1)
        odd_terms = np.cumprod(math.pi / 2 / (dim + k))[::2]
        return math.log(odd_terms[0::2].sum() - odd_terms[1::2].sum())

    def sample_radii(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        radii = np.empty(0)
        while len(radii) < n:  # by rejection from the triangular kernel
            proposed = rng.beta(dim, 2, 2 * n)
            accepted = rng.random(2 * n) < np.sinc((1 - proposed) / 2)
            radii = np.concatenate([radii, proposed[accepted]])
        return radii[:n]


class Metric(ABC):
    """A p-norm `d`, with the reduced distance `rdist = d ** power`."""

    p: float
    power: int

    @property
    def is_euclidean(self) -> bool:
        return self.p == 2

    def log_ball_volume(self, dim: int) -> float:
        """Return the log volume of the unit ball."""
        return dim * (math.log(2) + math.lgamma(1 / self.p + 1)) - math.lgamma(dim / self.p + 1)

    def sample_sphere(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `(n, dim)` points on the unit sphere, distributed as uniform points of the ball scaled to length 1."""
        points = self.sample_radial((n, dim), rng)
        return points / np.linalg.norm(points, self.p, axis=1, keepdims=True)

    @abstractmethod
    def sample_radial(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Draw points from any density that depends on `d` alone."""

    @abstractmethod
    def sphere_variance(self, dim: int) -> float:
        """Return the variance of one coordinate of `sample_sphere`."""

    @abstractmethod
    def gradient_direction(self, difference: Formula, rdist: Formula) -> Formula:
        """Return the gradient of `rdist / power` in the difference `x - y`, coordinate by coordinate."""


class Euclidean(Metric):
    """`rdist = Σ (x - y)²`."""

    p = 2
    power = 2

    def sample_radial(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(shape)

    def sphere_variance(self, dim: int) -> float:
        return 1 / dim

    def gradient_direction(self, difference: Formula, rdist: Formula) -> Formula:
        return difference


class Manhattan(Metric):
    """`rdist = Σ |x - y|`."""

    p = 1
    power = 1

    def sample_radial(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        return rng.laplace(size=shape)

    def sphere_variance(self, dim: int) -> float:
        return 2 / (dim * (dim + 1))

    def gradient_direction(self, difference: Formula, rdist: Formula) -> Formula:
        return difference.sign()


class Chebyshev(Metric):
    """`rdist = max |x - y|`."""

    p = math.inf
    power = 1

    def sample_radial(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, shape)

    def sphere_variance(self, dim: int) -> float:
        return (dim + 2) / (3 * dim)

    def gradient_direction(self, difference: Formula, rdist: Formula) -> Formula:
        is_largest = 1.0 - (rdist - difference.abs()).sign()
        return difference.sign() * is_largest


KERNELS: dict[str, Profile] = {
    "gaussian": ExponentialProfile(power=2, rate=0.5),
    "exponential": ExponentialProfile(power=1, rate=1.0),
    "uniform": PolynomialProfile(power=2, degree=0),
    "triangular": PolynomialProfile(power=1, degree=1),
    "epanechnikov": PolynomialProfile(power=2, degree=1),
    "cosine": CosineProfile(),
    "biweight": PolynomialProfile(power=2, degree=2),
    "triweight": PolynomialProfile(power=2, degree=3),
}
METRICS: dict[str, Metric] = {
    "euclidean": Euclidean(),
    "manhattan": Manhattan(),
    "chebyshev": Chebyshev(),
}


@dataclass(frozen=True)
class RadialKernel:
    """The kernel `K(‖x‖)` that is centred on every point: a profile of the distance in a metric.

    Attributes:
        kernel_name: A key of `KERNELS`.
        metric_name: A key of `METRICS`.

    Examples:
        >>> kernel = RadialKernel("epanechnikov", "euclidean")
        >>> round(math.exp(kernel.log_volume(1)), 4)  # ∫ (1 - x²) dx from -1 to 1
        1.3333
    """

    kernel_name: str = "gaussian"
    metric_name: str = "euclidean"

    @property
    def profile(self) -> Profile:
        return KERNELS[self.kernel_name]

    @property
    def metric(self) -> Metric:
        return METRICS[self.metric_name]

    @property
    def has_tails(self) -> bool:
        """Whether the kernel is positive everywhere, rather than of compact support."""
        return self.profile.rate > 0

    def profile_argument(self, rdist: Formula) -> Formula:
        """Return the profile's `t` for a reduced distance."""
        if self.profile.power == self.metric.power:
            return rdist
        if self.metric.power == 2:
            return rdist.sqrt()
        return rdist * rdist

    def gradient_factor(self, rdist: Formula, slope: Formula) -> Formula:
        """Apply the chain rule to `slope = dK/dt`: the gradient of `K` is this times `Metric.gradient_direction`."""
        if self.profile.power == self.metric.power:  # t = rdist
            return slope * float(self.metric.power)
        if self.metric.power == 2:  # t = √rdist
            return slope * (rdist + RSQRT_EPSILON).rsqrt()
        return slope * rdist * 2.0  # t = rdist²

    def log_volume(self, dim: int) -> float:
        """Return `log ∫ K(‖x‖) dx` in `dim` dimensions."""
        return self.metric.log_ball_volume(dim) + self.profile.log_radial_integral(dim)

    def deviation(self, dim: int) -> float:
        """Return the standard deviation of one coordinate under the normalised kernel."""
        log_ratio = self.profile.log_radial_integral(dim + 2) - self.profile.log_radial_integral(dim)
        mean_square_radius = math.exp(log_ratio) * dim / (dim + 2)
        return math.sqrt(mean_square_radius * self.metric.sphere_variance(dim))

    def sample(self, n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `(n, dim)` offsets from the normalised kernel."""
        directions = self.metric.sample_sphere(n, dim, rng)
        radii = self.profile.sample_radii(n, dim, rng)
        return directions * radii[:, None]
