"""A mixture's last columns, given its first ones.

A region's root is triangular, so its first whitened coordinates depend on the given columns alone. Given those, each
kernel is a normal in the others, and has a share in proportion to its term in the given columns' marginal.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.mixture.components import Components, Normals
from torch_mcde.core.mixture.family import Family
from torch_mcde.core.mixture.mixture import Mixture
from torch_mcde.core.mixture.support import Support
from torch_mcde.inputs import in_chunks, to_float64

MIN_SHARE = 1e-12  # of the largest kernel's; those with less are left out
_WORKING_VALUES = 2**21


class _Terms(NamedTuple):
    """One member's kernels, at ``M`` given rows. They lie in ``T`` tiles of ``B``."""

    family: Family
    z: Tensor  # (R, M, G), the given rows in the regions' frames
    log_terms: Tensor  # (T, B, M)
    factor: float
    width: Tensor


@dataclass(frozen=True, eq=False)
class Conditional:
    """The density of a mixture's last ``K`` columns, for each of ``M`` rows of its first ``G``.

    Attributes:
        joint: The mixture of all ``G + K`` columns.
        given: The ``(M, G)`` rows.
    """

    joint: Mixture
    given: Tensor

    @staticmethod
    def given_nothing(mixture: Mixture) -> "Conditional":
        """Return the mixture itself, as the conditional on one row of no columns."""
        return Conditional(mixture, mixture.log_scale.new_empty(1, 0))

    @property
    def supports(self) -> list[Support]:
        """Those of the last columns, if the mixture has any."""
        return self.joint.supports[self.given.shape[1] :]

    def snap(self, y: Tensor) -> Tensor:
        """Return ``(..., K)`` values as ones that the last columns can hold."""
        if not self.supports:
            return y
        return torch.stack([support.snap(y[..., column]) for column, support in enumerate(self.supports)], -1)

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the ``(M, V)`` log densities of ``(M, V, K)`` values."""
        given = to_float64(self.given)
        rows = torch.cat([given[:, None].expand(-1, x.shape[1], -1), to_float64(x)], 2)
        log_prob = self.joint.log_prob(rows.flatten(0, 1)).view(x.shape[:2])
        if given.shape[1] == 0:
            return log_prob
        return log_prob - self.joint.select(list(range(given.shape[1]))).log_prob(given)[:, None]

    def mean(self) -> Tensor:
        """Return the ``(M, K)`` means."""
        return self.of_components(Components.mean)

    def variance(self) -> Tensor:
        """Return the ``(M, K)`` variances."""
        return self.of_components(Components.variance)

    def cdf(self, x: Tensor) -> Tensor:
        """Return the probability up to each of ``(M, V)`` values of the one last column."""
        y = self.supports[0].last_snapped_to(to_float64(x)) if self.supports else to_float64(x)
        is_inside = y.isfinite()
        return self.of_components(Components.cdf, y.where(is_inside, 0.0)).where(is_inside, (y > 0).to(y.dtype))

    @torch.no_grad()
    def quantile(self, levels: Tensor) -> Tensor:
        """Invert `cdf`."""
        return self.snap(self.of_components(Components.quantile, to_float64(levels))[..., None])[..., 0]

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw ``(M, n, K)`` values."""
        chunks = self.given.split(self._rows_at_a_time)
        return self.snap(torch.cat([self._components(given).sample(n, rng) for given in chunks]))

    def of_components(self, method: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """Return a function of the given rows' `Components`, and of any ``(M, V)`` values, in chunks of rows."""

        def of_chunk(given: Tensor, *values: Tensor) -> Tensor:
            return method(self._components(given), *values)

        return in_chunks(of_chunk, self.given, *values, size=self._rows_at_a_time)

    @property
    def _rows_at_a_time(self) -> int:
        n_kernels = sum(family.log_w.numel() * len(family.members) for family in self.joint.families)
        return max(1, _WORKING_VALUES * 4 // (n_kernels * (self.joint.dim - self.given.shape[1])))

    def _components(self, given: Tensor) -> Components:
        members = [terms for family in self.joint.families for terms in self._terms(family, to_float64(given))]
        largest = torch.stack([terms.log_terms.detach().amax((0, 1)) for terms in members]).amax(0)
        return Components.normalized([_normals(terms, largest) for terms in members], n_rows=len(given))

    def _terms(self, family: Family, given: Tensor) -> Iterator[_Terms]:
        n_given = given.shape[1]
        u, log_slopes = family.column_map.select(list(range(n_given))).forward(given)
        groups = family.groups.leading(n_given)
        z = groups.in_frames(u)

        log_widths = family.log_widths(self.joint.log_scale)
        log_peaks = family.log_peaks(self.joint.log_scale, n_given)
        log_dets_of_rest = family.regions.roots.diagonal(dim1=1, dim2=2)[:, n_given:].log().sum(1)
        for factor, log_width, log_peak in zip(family.factors, log_widths, log_peaks, strict=True):
            surplus = log_dets_of_rest[groups.tiles.groups] if factor else log_dets_of_rest  # the groups hold it
            offsets = log_slopes.sum(1) + surplus[:, None] + log_peak
            yield _Terms(family, z, groups.log_terms(z, factor, log_width) + offsets[:, None], factor, log_width.exp())


def _normals(terms: _Terms, largest: Tensor) -> Normals:
    """Return a member's kernels that count beside each row's ``largest`` log term, as normals in the last columns."""
    family = terms.family
    n_given = terms.z.shape[2]
    tiles, places, rows = (terms.log_terms - largest > math.log(MIN_SHARE)).nonzero(as_tuple=True)
    shares = (terms.log_terms[tiles, places, rows] - largest[rows]).exp()

    means, roots = family.regions
    own_roots = roots[:, n_given:, n_given:]
    regressions = means[:, None, n_given:] + terms.z @ roots[:, n_given:, :n_given].mT
    regions = tiles
    residuals: Tensor | float = 0.0
    if terms.factor:
        tile_regions = family.groups.tiles.groups
        regions = tile_regions[tiles]
        residuals = (family.groups.y[:, :, n_given:] @ own_roots[tile_regions].mT)[tiles, places]

    column_map = family.column_map.select(list(range(n_given, means.shape[1])))
    centers = regressions[regions, rows] + terms.factor * residuals
    return Normals(column_map, rows, shares, centers, regions, own_roots * terms.width)
