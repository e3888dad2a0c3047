"""Splits rows into regions, by k-means and a few steps of EM."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.mixture.family import Regions
from torch_mcde.core.mixture.shrinkage import Prior
from torch_mcde.reductions import SQUARED_DISTANCES, GaussianProduct, Tiles

K_MEANS_STEPS = 4
EM_STEPS = 12
FIRST_ROWS = 2000  # both run on no more rows
STEPS_ON_ALL_ROWS = 2  # of EM, afterwards
SETTLED_SHARE = 0.005  # EM stops when fewer rows than this change their region
MIN_RESPONSIBILITY = 0.02  # a row counts for no region that has less of it
_WORKING_VALUES = 2**18


class _Shares(NamedTuple):
    """The part of a row that a region has, for the pairs where that is not negligible."""

    rows: Tensor
    regions: Tensor
    shares: Tensor


def partition(
    u: Tensor, weights: Tensor, n_regions: int, prior: Prior, rng: np.random.Generator
) -> tuple[Regions, Tensor]:
    """Return at most ``n_regions`` regions for shuffled, distinct ``(N, D)`` rows, and each row's region."""
    first = slice(FIRST_ROWS if n_regions > 1 else None)
    labels = _k_means(u[first], n_regions, rng)
    shares = _Shares(torch.arange(len(labels), device=u.device), labels, torch.ones_like(weights[first]))
    if n_regions > 1:
        for _ in range(EM_STEPS):
            previous = labels
            shares, labels = _expectation(u[first], *_maximization(u, weights, shares, prior))
            if int((labels != previous).sum()) < SETTLED_SHARE * len(labels):
                break
    if len(labels) < len(u):
        for _ in range(STEPS_ON_ALL_ROWS):
            shares, labels = _expectation(u, *_maximization(u, weights, shares, prior))

    regions, _ = _maximization(u, weights, shares, prior)
    _, places = torch.cat([labels, shares.regions]).unique(return_inverse=True)
    used, labels = places[: len(u)].unique(return_inverse=True)
    return Regions(regions.means[used], regions.roots[used]), labels


def _k_means(u: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    if k == 1:
        return torch.zeros(len(u), dtype=torch.int64, device=u.device)
    spread = u.std(0)
    z = u / spread.where(spread > 0, 1.0)
    centers = z[torch.as_tensor(rng.choice(len(z), k, replace=False), device=u.device)]
    for _ in range(K_MEANS_STEPS):
        labels = GaussianProduct.of(z, centers, SQUARED_DISTANCES).relative().min(1).indices
        sizes = labels.bincount(minlength=k).clamp_min(1)
        centers = torch.zeros_like(centers).index_add_(0, labels, z) / sizes[:, None]
    return labels


def _maximization(u: Tensor, weights: Tensor, shares: _Shares, prior: Prior) -> tuple[Regions, Tensor]:
    """Return the regions that have a share of any row, and their masses."""
    present, labels = shares.regions.unique(return_inverse=True)
    tiles = Tiles.of(labels)

    def by_region(of_tiles: Tensor) -> Tensor:
        return of_tiles.new_zeros(len(present), *of_tiles.shape[1:]).index_add_(0, tiles.groups, of_tiles)

    places = shares.rows[tiles.points]
    counts = shares.shares[tiles.points].masked_fill_(tiles.is_filler, 0)
    parts = (counts * weights[places])[:, :, None]
    rows = u[places]
    masses = by_region(parts.sum(1))
    means = by_region((rows * parts).sum(1)) / masses
    deviations = rows.sub_(means[tiles.groups, None]).mul_(parts.sqrt())
    covariances = by_region(deviations.mT @ deviations).div_(masses[:, :, None])

    roots = torch.linalg.cholesky(prior.shrink(means, covariances, by_region(counts.sum(1))))
    return Regions(means, roots), masses[:, 0]


def _expectation(u: Tensor, regions: Regions, masses: Tensor) -> tuple[_Shares, Tensor]:
    """Return the regions' responsibilities for the rows, and the region that has most of each row."""
    whiteners = regions.whiteners().mT
    origins = whiteners @ regions.means[:, :, None]
    at_a_time = max(1, _WORKING_VALUES // u.numel())
    square_norms = [
        torch.addmm(origin.flatten(0, 1), whitener.flatten(0, 1), u.T, beta=-1).square_().view(-1, *u.T.shape).sum(1)
        for whitener, origin in zip(whiteners.split(at_a_time), origins.split(at_a_time), strict=True)
    ]
    log_terms = torch.cat(square_norms).mul_(-0.5).add_((masses.log() - regions.log_dets)[:, None]).T.contiguous()
    largest, labels = log_terms.max(1)
    rows, places = (log_terms >= (largest + np.log(MIN_RESPONSIBILITY))[:, None]).nonzero(as_tuple=True)
    terms = (log_terms[rows, places] - largest[rows]).exp()
    return _Shares(rows, places, terms / torch.zeros_like(largest).index_add_(0, rows, terms)[rows]), labels
