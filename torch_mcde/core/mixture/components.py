"""Moments, quantiles and samples of mixtures of normals under column maps: one mixture for each of ``M`` rows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.mixture.maps import ColumnMap, normal_cdf
from torch_mcde.inputs import in_chunks

_WORKING_VALUES = 2**20
_TOLERANCE = 1e-9  # of a quantile's level, on the scale of a standard normal
_MAX_STEPS = 200  # halving alone would be done by then


class Normals(NamedTuple):
    """``E`` normals in ``K`` mapped columns."""

    column_map: ColumnMap
    rows: Tensor  # (E,), the mixture that each belongs to
    shares: Tensor  # (E,), its weight there
    means: Tensor  # (E, K)
    regions: Tensor  # (E,), its place in the next
    roots: Tensor  # (R, K, K), of the covariances

    @property
    def stds(self) -> Tensor:
        """``(E, K)``."""
        return self.roots.square().sum(2).sqrt()[self.regions]


@dataclass(frozen=True, eq=False)
class Components:
    """The normals of ``n_rows`` mixtures. Each mixture's shares sum to one."""

    parts: list[Normals]
    n_rows: int

    @staticmethod
    def normalized(parts: list[Normals], n_rows: int) -> "Components":
        """Return the mixtures of normals whose shares have any sums."""
        totals = Components(parts, n_rows).average([torch.ones_like(part.shares)[:, None] for part in parts])[:, 0]
        return Components([part._replace(shares=part.shares / totals[part.rows]) for part in parts], n_rows)

    def means(self) -> list[Tensor]:
        """Return each part's ``(E, K)`` own means, in the user's units."""
        return [part.column_map.mean(part.means, part.stds) for part in self.parts]

    def mean(self) -> Tensor:
        """Return the ``(M, K)`` means."""
        return self.average(self.means())

    def variance(self) -> Tensor:
        """Return the ``(M, K)`` variances."""
        own_means = self.means()
        mean = self.average(own_means)
        squares = [
            part.column_map.variance(part.means, part.stds) + (own - mean[part.rows]).square()
            for part, own in zip(self.parts, own_means, strict=True)
        ]
        return self.average(squares)

    def cdf(self, x: Tensor) -> Tensor:
        """Return the probability below each of ``(M, V)`` values of the one column."""

        def of_values(values: Tensor) -> Tensor:
            return self.average([normal_cdf(self._standardized(part, values.T)) for part in self.parts]).T

        return in_chunks(of_values, x.T, size=self._values_at_a_time).T.clamp(0, 1)

    def quantile(self, levels: Tensor) -> Tensor:
        """Invert `cdf` at ``(M, V)`` levels in [0, 1]."""
        is_inner = (levels > 0) & (levels < 1)
        targets = torch.special.ndtri(levels.where(is_inner, 0.5))
        found = in_chunks(lambda part: self._solve(part.T).T, targets.T, size=self._values_at_a_time).T
        return found.where(is_inner, (levels - 0.5) * math.inf)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw ``(M, n, K)`` values. They are differentiable in the normals' means and roots, not in their shares."""
        picks = self._pick(n, rng)
        first = self.parts[0].means
        samples = first.new_tensor(rng.standard_normal((len(picks), first.shape[1])))
        start = 0
        for part in self.parts:
            places = ((picks >= start) & (picks < start + len(part.rows))).nonzero()[:, 0]
            for some in places.split(max(1, _WORKING_VALUES // first.shape[1] ** 2)):
                chosen = picks[some] - start
                noise = part.roots[part.regions[chosen]] @ samples[some, :, None]
                samples[some] = part.column_map.inverse(part.means[chosen] + noise[:, :, 0])
            start += len(part.rows)
        return samples.view(self.n_rows, n, first.shape[1])

    def _pick(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw ``n`` normals for each mixture, as their places among those of all parts."""
        rows, order = torch.cat([part.rows for part in self.parts]).sort(stable=True)
        shares = torch.cat([part.shares for part in self.parts])[order]
        cumulative = shares.detach().cpu().double().numpy().cumsum()  # it passes m at the end of mixture m - 1
        own = np.arange(self.n_rows)[:, None]
        first, stop = (rows.cpu().numpy().searchsorted(own, side) for side in ("left", "right"))
        places = cumulative.searchsorted(own + rng.random((self.n_rows, n))).clip(first, stop - 1)
        return order[torch.as_tensor(places.ravel(), device=order.device)]

    def _solve(self, targets: Tensor) -> Tensor:
        """Find ``x`` with ``Φ⁻¹(cdf(x)) = targets``, by Newton's method. Where that is slow, halve a bracket."""
        low, high = self._bracket(targets)
        column_map = self.parts[0].column_map
        endless = torch.full_like(column_map.low, math.inf)
        middle_map = column_map._replace(low=-endless, high=endless)

        def squeezed(x: Tensor) -> Tensor:  # the bracket can span many orders of magnitude
            return middle_map.forward(x)[0]

        x = middle_map.inverse(self.average([squeezed(_own_quantiles(part, targets)) for part in self.parts]))
        last_misses = torch.full_like(x, math.inf)
        for _ in range(_MAX_STEPS):
            misses, slopes = self._misses_and_slopes(x, targets)
            low = x.where(misses < 0, low)
            high = x.where(misses > 0, high)
            middle = middle_map.inverse((squeezed(low) + squeezed(high)) / 2)
            done = (misses.abs() < _TOLERANCE) | (middle <= low) | (middle >= high)
            if bool(done.all()):
                break
            newton = x - misses / slopes
            is_useful = (newton > low) & (newton < high) & (misses.abs() < last_misses / 2)
            x = x.where(done, newton.where(is_useful, middle))
            last_misses = misses.abs().where(is_useful, math.inf)
        return x

    def _bracket(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """A mixture's quantile lies between the least and the greatest of its normals' own."""
        quantiles = torch.cat([_own_quantiles(part, targets) for part in self.parts])
        rows = torch.cat([part.rows for part in self.parts])[:, None].expand_as(quantiles)
        low = targets.scatter_reduce(0, rows, quantiles, "amin", include_self=False)
        high = targets.scatter_reduce(0, rows, quantiles, "amax", include_self=False)
        return low, high

    def _misses_and_slopes(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``Φ⁻¹(cdf(x)) - targets`` and its derivative. The smaller tail is summed, which keeps its digits."""
        sides = 1 - 2 * (targets > 0).to(x.dtype)
        tails = []
        densities = []
        for part in self.parts:
            scores = self._standardized(part, x)
            _, log_slopes = part.column_map.forward(x)
            tails.append(normal_cdf(scores * sides[part.rows]))
            densities.append((log_slopes[part.rows] - scores.square() / 2).exp() / part.stds)
        found = sides * torch.special.ndtri(self.average(tails).clamp_max(1))
        return found - targets, self.average(densities) * (found.square() / 2).exp()

    @staticmethod
    def _standardized(part: Normals, x: Tensor) -> Tensor:
        """Return ``(M, V)`` values as ``(E, V)`` standard scores."""
        u, _ = part.column_map.forward(x)
        return (u[part.rows] - part.means) / part.stds

    def average(self, values: list[Tensor]) -> Tensor:
        """Return each mixture's weighted mean of its normals' ``(E, V)`` values."""
        total = values[0].new_zeros(self.n_rows, values[0].shape[1])
        for part, own in zip(self.parts, values, strict=True):
            total = total.index_add(0, part.rows, own * part.shares[:, None])
        return total

    @property
    def _values_at_a_time(self) -> int:
        return _WORKING_VALUES // max(1, sum(len(part.rows) for part in self.parts))


def _own_quantiles(part: Normals, scores: Tensor) -> Tensor:
    return part.column_map.inverse(part.means + part.stds * scores[part.rows])
