"""An increasing map of each column alone. Since it never mixes columns, marginals and conditionals pass through it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.whitening import FLAT_WIDTH
from torch_mcde.inputs import lower_median

_SEARCH_ROWS = 1000  # at most, for the choice of an asinh map
_CENTER_QUANTILES = (0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1)
_SCALE_POWERS = range(-10, 5)  # of two, times a column's typical deviation
_LIMIT_POWER = 0.3  # of a dtype's largest number: the square of a whitened value stays finite


class ColumnMap(NamedTuple):
    """``u = asinh(y)`` with ``y = (x - center) / scale``, continued by its tangents below ``low`` and above ``high``.

    Without the tangents, a normal's tail in ``u`` would reach many orders of magnitude beyond the data. With both
    limits at zero, the map is linear. All four are ``(D,)``.
    """

    center: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    @staticmethod
    def linear(center: Tensor, scale: Tensor) -> "ColumnMap":
        return ColumnMap(center, scale, torch.zeros_like(center), torch.zeros_like(center))

    def select(self, columns: list[int]) -> "ColumnMap":
        """Return the map of these columns."""
        return ColumnMap(*torch.stack(self)[:, columns])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``u`` and ``log du/dx``, both of the shape ``(..., D)`` of ``x``."""
        limit = torch.finfo(x.dtype).max ** _LIMIT_POWER
        y = ((x - self.center) / self.scale).clamp(-limit, limit)
        inner = y.where(y > self.low, self.low).where(y < self.high, self.high)
        sign = 1 - 2 * (inner < 0).to(y.dtype)
        cosh = (1 + inner * inner).sqrt()
        asinh = sign * (sign * inner + cosh).log()  # ONNX Runtime has none in float64
        return asinh + (y - inner) / cosh, -(cosh * self.scale).log()

    def inverse(self, u: Tensor) -> Tensor:
        """Return ``x``."""
        low, high = self.low.asinh(), self.high.asinh()
        inner = u.where(u > low, low).where(u < high, high)
        return self.center + self.scale * (inner.sinh() + inner.cosh() * (u - inner))

    def mean(self, mean: Tensor, std: Tensor) -> Tensor:
        """Return the mean of ``x`` where ``u`` is normal, with this mean and standard deviation."""
        return self.center + self.scale * self._moment(1, mean, std)

    def variance(self, mean: Tensor, std: Tensor) -> Tensor:
        """Return the variance of ``x`` where ``u`` is normal."""
        variance_of_y = self._moment(2, mean, std) - self._moment(1, mean, std).square()
        return variance_of_y.clamp_min(0) * self.scale.square()

    def _moment(self, order: int, mean: Tensor, std: Tensor) -> Tensor:
        """Return ``E[y]`` or ``E[y²]``, as the sum over the lower tangent, the sinh and the upper tangent."""
        if not bool((self.low < self.high).any()):
            return mean if order == 1 else mean.square() + std.square()
        low, high = self.low.asinh(), self.high.asinh()
        below = _moment_of_tangent(order, -mean, std, -low) * (-1) ** order
        above = _moment_of_tangent(order, mean, std, high)
        rising = _mean_of_exponential(order, mean, std, low, high)
        falling = _mean_of_exponential(order, -mean, std, -high, -low)
        if order == 1:
            return below + (rising - falling) / 2 + above
        return below + (rising + falling - 2 * _mean_of_exponential(0, mean, std, low, high)) / 4 + above


def normal_cdf(scores: Tensor) -> Tensor:
    """Return Φ, with all digits of its lower tail."""
    return torch.erfc(scores * -math.sqrt(0.5)) / 2


def _moment_of_tangent(order: int, mean: Tensor, std: Tensor, start: Tensor) -> Tensor:
    """Return ``E[y^order; u > start]`` on the tangent ``y`` of sinh at ``start``."""
    scores = (mean - start) / std
    mass = normal_cdf(scores)
    height = (scores.square() / -2).exp() / math.sqrt(2 * math.pi)
    at_mean = start.sinh() + start.cosh() * (mean - start)
    spread = start.cosh() * std
    if order == 1:
        return at_mean * mass + spread * height
    return (at_mean.square() + spread.square()) * mass + spread * (at_mean + start.sinh()) * height


def _mean_of_exponential(rate: int, mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return ``E[exp(rate u); low < u < high]``."""
    log_whole = rate * mean + (rate * std).square() / 2

    def below(limit: Tensor) -> Tensor:
        log_part = log_whole + torch.special.log_ndtr((limit - mean) / std - rate * std)
        return log_part.minimum(rate * limit).exp()  # only rounding could pass that bound

    return below(high) - below(low)


def fit_linear_map(x: Tensor) -> ColumnMap:
    """Return the map by the median and the typical deviation of ``(N, D)`` rows, which wild values leave alone."""
    center = lower_median(x)
    scale = _median_of_positive((x - center).abs())
    above_rounding = 1e-6 / FLAT_WIDTH * center.abs()
    return ColumnMap.linear(center, scale.where(scale > 0, above_rounding.clamp_min(1)))


def fit_asinh_map(x: Tensor) -> ColumnMap:
    """Return the map, from a grid, under which each column of shuffled ``(N, D)`` rows is the most nearly normal.

    No scale is less than a column's `resolutions`, or a repeated value could gain without end. The tangents begin
    at about twice the farthest values.
    """
    linear = fit_linear_map(x)
    finest = resolutions(x)
    sample = x[:_SEARCH_ROWS]
    centers = sample.quantile(x.new_tensor(_CENTER_QUANTILES), dim=0, interpolation="nearest")
    scales = (2 ** x.new_tensor(_SCALE_POWERS)[:, None] * linear.scale).maximum(finest)
    likelihoods = torch.cat([_normal_likelihoods((sample - center).T, scales.T) for center in centers], 1)

    best = likelihoods.argmax(1)[None]
    center = centers.gather(0, best // len(scales))[0]
    scale = scales.gather(0, best % len(scales))[0]
    scale = scale.where((sample != sample[0]).any(0), linear.scale)
    low, high = ((x - center) / scale).aminmax(dim=0)
    return ColumnMap(center, scale, 2 * low - 1, 2 * high + 1)


def _normal_likelihoods(deviations: Tensor, scales: Tensor) -> Tensor:
    """Return the ``(D, S)`` log-likelihoods, but for a constant, of ``(D, N)`` values under asinh and a normal."""
    sizes = deviations.abs()[:, None] / scales[:, :, None]
    cosh = sizes.square().add_(1).sqrt_()
    u = sizes.add_(cosh).log_().mul_(deviations.sign()[:, None])
    variances = (u - u.mean(2, keepdim=True)).square_().mean(2)
    return -cosh.log_().mean(2) - scales.log() - variances.log() / 2


def resolutions(x: Tensor) -> Tensor:
    """Return the median step between the distinct values of each column of ``(N, D)`` rows, or 0 for a constant one."""
    return _median_of_positive(x.sort(0).values.diff(dim=0))


def _median_of_positive(values: Tensor) -> Tensor:
    """Return each column's median, with the zeros left out, or else zero."""
    n_positive = (values > 0).sum(0, keepdim=True)
    return values.sort(0, descending=True).values.gather(0, n_positive // 2)[0]
