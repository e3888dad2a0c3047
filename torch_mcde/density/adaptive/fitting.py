"""Fits every candidate member on every fold, and keeps those that the held-out rows ask for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.mixture import ColumnMap, Conditional, Family, Kernels, Member, Mixture, Regions, Support
from torch_mcde.core.mixture.maps import fit_asinh_map, fit_linear_map
from torch_mcde.core.mixture.partition import partition
from torch_mcde.core.mixture.shrinkage import Prior
from torch_mcde.core.mixture.stacking import stack
from torch_mcde.core.mixture.support import Tally, fit_support
from torch_mcde.density.adaptive.ensemble import Ensemble, Recipe
from torch_mcde.density.adaptive.folds import MAX_TRAINING_ROWS, Fold, Split, are_common, split
from torch_mcde.inputs import where_float64_is, without_autocast
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer

WIDTHS = (0.35, 0.55, 0.75, 1.0, 1.5, 3.0)
TAIL_WIDTHS = (3.0, 10.0, 100.0, 10_000.0)  # for rows farther out than any that was seen
REGION_COUNTS = (1, 2, 4, 8, 16, 32, 64, 128)
MIN_ROWS_OF_REGION = 8  # on average
MAX_COVARIANCE_VALUES = 2**19  # of one fold's regions, which bounds their number for wide rows
LARGEST_VALUE = 1e60
SUPPORT_DRAWS = 20_000  # by which the cells of the piles get their masses


class _Candidate(NamedTuple):
    """A family, as each fold has fitted it."""

    column_map: ColumnMap
    regions: list[Regions]
    labels: list[Tensor]
    log_probs: Tensor  # (N, H), of all folds' held-out rows at each of the `WIDTHS`


def fit_ensemble(
    points: Tensor, weights: Tensor, copies: Tensor, backend: str, seed: int, progress: Callable[[], object]
) -> tuple[Ensemble, list[Recipe]]:
    """Return the ensemble of weighted ``(N, D)`` points, in their dtype and on their device."""
    x = where_float64_is(points).double()
    if bool((x.abs() > LARGEST_VALUE).any()):
        raise ValueError("The values of x are too large for their variance to be computed. Rescale them.")
    rng = np.random.default_rng(seed)
    division = split(x, weights.to(x), copies.to(x), rng)
    reducer = Reducer(RadialKernel(), backend, torch.float32)

    sample = x[division.shuffled[:MAX_TRAINING_ROWS]]
    candidates = []
    with without_autocast(x.device):
        for column_map, is_linear in ((fit_asinh_map(sample), False), (fit_linear_map(sample), True)):
            column_map = ColumnMap(
                *torch.stack(column_map).to(points.dtype).nan_to_num().double()
            )  # as it will be stored
            prior = Prior.of(column_map.forward(sample)[0], not is_linear, rounding=torch.finfo(points.dtype).eps)
            for n_regions in _region_counts(min(len(fold.training.rows) for fold in division.folds), x.shape[1]):
                candidates.append(_cross_validate(x, division.folds, column_map, n_regions, prior, reducer, rng))
                progress()

    recipes = _weigh(candidates, division)
    kept = [candidate for candidate, recipe in zip(candidates, recipes, strict=True) if recipe["widths"]]
    return _pack(points, division, kept), [recipe for recipe in recipes if recipe["widths"]]


def fit_supports(mixture: Mixture, x: Tensor, weights: Tensor, copies: Tensor, seed: int) -> list[Support]:
    """Return the support of each column of the ``(N, D)`` rows that a mixture was fitted to. A NaN is no value."""
    draws = Conditional.given_nothing(mixture).sample(SUPPORT_DRAWS, np.random.default_rng(seed))[0]
    supports = []
    for column, own_draws in zip(x.cpu().double().T, draws.cpu().T, strict=True):
        is_known = ~column.isnan() & (weights.cpu() > 0)
        values, places = column[is_known].unique(return_inverse=True)
        own_copies, totals = (
            torch.zeros_like(values).index_add_(0, places, part.cpu().double()[is_known]) for part in (copies, weights)
        )
        shares = totals / totals.sum()
        tally = Tally(*(part.numpy() for part in (values, own_copies, shares, are_common(own_copies, shares))))
        supports.append(fit_support(tally, own_draws.numpy()))
    return supports


def _region_counts(n_rows: int, dim: int) -> list[int]:
    most = min(n_rows // MIN_ROWS_OF_REGION, MAX_COVARIANCE_VALUES // dim**2)
    return [count for count in REGION_COUNTS if count <= max(most, 1)]


def _cross_validate(
    x: Tensor,
    folds: list[Fold],
    column_map: ColumnMap,
    n_regions: int,
    prior: Prior,
    reducer: Reducer,
    rng: np.random.Generator,
) -> _Candidate:
    members = [Member.keeping_variance(width) for width in WIDTHS]
    all_regions = []
    all_labels = []
    log_probs = []
    for training, held_out in folds:
        u, _ = column_map.forward(x[training.rows])
        regions, labels = partition(u, training.weights, n_regions, prior, rng)
        family = Family.of(column_map, regions, Kernels(training.rows, u, training.weights, labels), members)
        all_regions.append(regions)
        all_labels.append(labels)
        log_probs.append(family.log_prob(x[held_out.rows], x.new_zeros(()), reducer))
    return _Candidate(column_map, all_regions, all_labels, torch.cat(log_probs))


def _weigh(candidates: list[_Candidate], division: Split) -> list[Recipe]:
    """Return each candidate's members. The first, with one region under asinh, also gets the tails."""
    log_probs = torch.cat([candidate.log_probs for candidate in candidates], 1)
    weights = torch.cat([fold.held_out.weights for fold in division.folds])
    all_shares = stack(log_probs.cpu().numpy(), weights.cpu().numpy()).reshape(len(candidates), len(WIDTHS))
    families = [
        {width: share for width, share in zip(WIDTHS, row, strict=True) if share} for row in all_shares.tolist()
    ]

    for width in TAIL_WIDTHS:  # their shares fall as the tail of a Student t with three degrees of freedom
        families[0][width] = families[0].get(width, 0) + 1 / (len(division.shuffled) * width**3)
    total = sum(sum(family.values()) for family in families)
    return [Recipe(widths=list(family), shares=[share / total for share in family.values()]) for family in families]


def _pack(points: Tensor, division: Split, candidates: list[_Candidate]) -> Ensemble:
    regions: list[Regions] = []
    labels = []
    for candidate in candidates:
        for own_regions, own_labels in zip(candidate.regions, candidate.labels, strict=True):
            labels.append(own_labels + sum(len(earlier.means) for earlier in regions))
            regions.append(own_regions)

    samples = [fold.training for fold in division.folds]
    ensemble = Ensemble(
        points=points,
        folds=division.labels,
        maps=torch.stack([torch.stack(candidate.column_map) for candidate in candidates]),
        region_means=torch.cat([part.means for part in regions]),
        region_roots=torch.cat([part.roots for part in regions]),
        kernel_rows=torch.cat([sample.rows for sample in samples]),
        kernel_weights=torch.cat([sample.weights for sample in samples]),
        kernel_folds=torch.cat([torch.full_like(sample.rows, fold) for fold, sample in enumerate(samples)]),
        kernel_regions=torch.cat(labels).view(len(candidates), -1).int(),
    )
    return Ensemble(*(part.to(points if part.is_floating_point() else points.device) for part in ensemble))
