"""The anomaly scores of a fitted density. Higher is more anomalous.

``rows=None`` stands for the stored points, each left out of its own score. A new row is scored by the
height that it would have as a point of the chain, so both kinds are on one scale, and finite where
an interpolation is zero. For the smooth interpolation that height gives `MCDEDensity.log_prob`.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.core.chain import log_sum_exp
from torch_mcde.core.preprocess import wild_rows
from torch_mcde.core.whitening import SHRINKAGE, shrink, whitening
from torch_mcde.density import MCDEDensity
from torch_mcde.inputs import Data, eager, group_rows, saturating_cast, to_float64

WIDE = 128  # columns. From here on there are too few rows, as a rule, for the covariance of the steps.


def _indices(z: Tensor) -> Tensor:
    return torch.arange(len(z), device=z.device)


def global_scores(density: MCDEDensity, rows: Tensor | None) -> Tensor:
    """Return ``-log f``."""
    (view, log_factor), params = density._view(), density._params()
    if rows is None:
        heights = view.chain.log_others(params.log_h) - view.chain.log_rest
    else:
        z, log_factor = density.frame(rows)
        heights = view.chain.log_kde(z, params.log_h)
    return density._normalizer().log_z - view.from_heights(heights, params) - log_factor


def local_scores(density: MCDEDensity, rows: Tensor | None, k: int) -> Tensor:
    """Return ``log S_k``, equation 3.1: the mean density of the k nearest points over the row's own."""
    chain, stored = density._view()[0].chain, -global_scores(density, None)
    z, skip = (chain.z, _indices(chain.z)) if rows is None else (density.frame(rows)[0], None)
    own = stored if rows is None else -global_scores(density, rows)
    around = log_sum_exp(stored[chain.reducer.nearest(z, chain.z, k, skip)].T) - math.log(k)
    return (around - own).where(own > -math.inf, math.inf)


def _steps(density: MCDEDensity, z: Tensor, skip: Tensor | None) -> Tensor:
    chain = density._view()[0].chain
    return chain.reducer.mean_shift(z, chain.z, density._params().log_h, chain.log_w, skip)[0]


def _across(density: MCDEDensity, rows: Tensor) -> Tensor:
    """Return the squared distance from the subspace in which the stored points lie."""
    return density.frame.coordinates(rows)[0][:, density.frame.flat].square().sum(1)


def stored_step_scores(density: MCDEDensity) -> tuple[Tensor, Tensor]:
    """Return `step_scores` for the stored points, and the ``ruler`` that measures a step.

    A covariance makes the rows that it was estimated from look smaller than new ones. The
    Sherman-Morrison formula takes each row out of it again.
    """
    z = density._view()[0].chain.z
    steps, n, ruler = _steps(density, z, _indices(z)), len(z), z.new_empty(0)
    squares = steps.square().sum(1)
    if density.preprocess in ("whiten", "shrunk"):
        weight = (1 - density.frame.shrinkage) / (n - 1)
        squares = squares + weight * (steps * z).sum(1).square() / (1 - weight * z.square().sum(1)).clamp_min(1e-3)
    elif z.shape[1] < WIDE and bool((tame := steps[~wild_rows(z)]).any()):
        size = tame.square().mean().sqrt()
        ruler = whitening(shrink((tame / size).T @ (tame / size) / len(tame), SHRINKAGE))[0] / size
        squares = (steps @ ruler).square().sum(1)
        squares = squares / (1 - (1 - SHRINKAGE) / n * squares).clamp_min(0.1)
    return (squares + _across(density, density.points)).sqrt(), ruler


def step_scores(density: MCDEDensity, rows: Tensor, ruler: Tensor) -> Tensor:
    """Return the length of the chain's expected first step from each row.

    Among normal rows the chain may go any way, and the mean step is short; from an anomaly every step leads
    back to the data. The ``ruler`` measures it against the covariance of the stored points' own steps.
    """
    steps = _steps(density, density.frame(rows)[0], None)
    return ((steps @ to_float64(ruler) if ruler.numel() else steps).square().sum(1) + _across(density, rows)).sqrt()


def tie_copies(scores: Tensor, points: Tensor) -> Tensor:
    """Give equal rows exactly equal scores, which rounding does not."""
    groups = group_rows(points)
    return torch.full_like(scores, -math.inf).scatter_reduce_(0, groups, scores, "amax")[groups]


@eager
def excess_scores(sample: Data, baseline: Data, *, density: MCDEDensity | None = None, k: int | None = None) -> Tensor:
    """Return the paper's semi-supervised score for each row of ``sample``.

    It is the log of the sample's density over that of a clean ``baseline``, averaged over the row's ``k``
    nearest rows in the sample (by default √N). It finds a cluster of rows that are each plausible, but
    together too many. A copy of ``density`` is fitted to the baseline. The sample's estimate takes the
    same coordinates and bandwidth, so that the kernel's blur cancels in the ratio.
    """
    with torch.no_grad():
        density = (copy.deepcopy(density) or MCDEDensity(bandwidth="loo", sharpness=1)).fit(baseline)
        rows = inputs.as_queries(inputs.as_rows(sample, "sample", density.points.device), density.points)[0]
        k = round(len(rows) ** 0.5) if k is None else inputs.check_neighbors(k, len(rows))
        base, log_h, (z, log_factor) = density._view()[0].chain, density._params().log_h, density.frame(rows)
        if bool((log_factor == -math.inf).any()):
            raise ValueError(f"Row {int(log_factor.argmin())} of sample is outside the density's bounds.")
        own = replace(base, z=z, log_w=torch.full_like(z[:, 0], -math.log(len(z) - 1)), groups=None)
        # One point's worth of density on both sides keeps the ratio calm where neither has data.
        floor = base.log_peak(log_h) - math.log(min(len(z), len(base.z)))
        ratio = own.log_others(log_h).logaddexp(floor) - base.log_kde(z, log_h).logaddexp(floor)
        return saturating_cast(ratio[base.reducer.nearest(z, z, k)].mean(1) + _across(density, rows) / 2, rows.dtype)
