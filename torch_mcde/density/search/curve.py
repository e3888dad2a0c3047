"""A rule's loss at bandwidths that the user chooses."""

import contextlib
import math
from typing import Literal

from torch import Tensor

from torch_mcde.core.chain import ZeroDensityError
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.search.losses import Losses
from torch_mcde.inputs import to_float64

CurveName = Literal["nll", "loo", "cv"]


def loss_curve(fitted: FittedDensity, bandwidths: Tensor, rule: str) -> Tensor:
    """Return the loss at each bandwidth, in the user's units. It is infinite where the density is zero."""
    shaped = bandwidths.ndim > 0 and bandwidths.shape[1:] in ((), fitted.log_bandwidth.shape)
    if not shaped or bool((bandwidths <= 0).any()):
        raise ValueError("bandwidths must be a sequence of positive values, each a number or like `bandwidth`.")

    point_set = fitted.point_set
    losses = Losses(point_set.interpolation)
    kde_losses = {"loo": losses.leave_one_out, "cv": losses.cross_validated}
    mean_log_factor = point_set.log_factors @ to_float64(point_set.weights / point_set.weights.sum())

    curve = bandwidths.new_full([len(bandwidths)], math.inf)
    for index, bandwidth in enumerate(bandwidths):
        trial = fitted.with_parameters(bandwidth.log().expand_as(fitted.log_bandwidth), fitted.log_sharpness)
        with contextlib.suppress(ZeroDensityError):
            if rule == "nll":
                curve[index] = trial.nll()
            else:
                curve[index] = kde_losses[rule](trial.log_h) - mean_log_factor
    return curve
