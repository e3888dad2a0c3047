"""The paper's semi-supervised score: where a sample has more rows than a baseline."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.density import MCDEDensity
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.inputs import Data, eager, saturating_cast


@eager
@torch.no_grad()
def excess_scores(sample: Data, baseline: Data, *, density: MCDEDensity | None = None, k: int | None = None) -> Tensor:
    """Find a cluster of rows that are each plausible, but together too many.

    The score is ``log(f_sample / f_baseline)``, averaged over a row's ``k`` nearest rows in the sample. The sample's
    estimate takes the baseline's coordinates and bandwidth, so that the kernel's blur cancels in the ratio.

    Args:
        sample: ``(N, D)`` rows to score.
        baseline: ``(M, D)`` normal rows.
        density: A copy of it is fitted to the baseline. None takes a KDE with the leave-one-out bandwidth.
        k: The rows to average over. None takes √N.

    Returns:
        ``(N,)`` scores. Higher is more anomalous.

    Examples:
        >>> sample = torch.cat([torch.full((100, 1), 1.5), torch.randn(900, 1)])
        >>> scores = excess_scores(sample, baseline=torch.randn(1000, 1))
        >>> bool(scores[0] > scores[100:].quantile(0.9))
        True
    """
    if density is None:
        density = MCDEDensity(bandwidth="loo", sharpness=1)
    density = copy.deepcopy(density).fit(baseline)
    fitted = density.fitted_density()
    sample, _ = numbers_by_name(sample, density.column_names)
    rows, _ = inputs.as_queries(inputs.as_rows(sample, "sample", fitted.points.device), fitted.points)
    k = round(len(rows) ** 0.5) if k is None else inputs.check_neighbors(k, len(rows))

    z, log_factor = fitted.coordinates.to_chain(rows)
    if bool((log_factor == -math.inf).any()):
        raise ValueError(f"Row {int(log_factor.argmin())} of sample is outside the density's bounds.")
    baseline_chain = fitted.chain
    log_w = torch.full_like(log_factor, -math.log(len(z) - 1))  # each row is left out of its own density
    sample_chain = replace(baseline_chain, z=z, log_w=log_w, groups=None)

    # One point's worth of density on both sides keeps the ratio calm where neither has data.
    log_floor = baseline_chain.log_peak(fitted.log_h) - math.log(min(sample_chain.size, baseline_chain.size))
    log_sample = sample_chain.log_kde_of_others(fitted.log_h).logaddexp(log_floor)
    log_baseline = baseline_chain.log_kde(z, fitted.log_h).logaddexp(log_floor)

    neighbors = sample_chain.reducer.nearest(z, z, k)
    mean_log_ratio = (log_sample - log_baseline)[neighbors].mean(1)
    off_subspace = fitted.coordinates.squared_distance_from_subspace(rows) / 2
    return saturating_cast(mean_log_ratio + off_subspace, rows.dtype)
