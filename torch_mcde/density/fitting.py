"""From rows to a fitted density: the steps of `MCDEDensity.fit` and `MCDEDensity.update`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds
from torch_mcde.core.categories import Categories
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.interpolation import Parameters
from torch_mcde.core.preprocessing import fit_coordinates
from torch_mcde.core.whitening import FLAT_WIDTH
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.options import Options
from torch_mcde.density.point_set import PointSet, parameter_vector
from torch_mcde.density.search.bandwidth import find_bandwidth
from torch_mcde.density.search.losses import Losses, Progress
from torch_mcde.density.search.sharpness import MAX_DIM, find_sharpness


def fit_density(
    x: Tensor,
    weights: Tensor,
    options: Options,
    bounds: Bounds | None = None,
    categories: Categories | None = None,
    progress: Progress = lambda: None,
    may_learn_sharpness: bool = True,
    constant_width: float = FLAT_WIDTH,
) -> FittedDensity:
    """Return the density of weighted ``(N, D)`` rows, with the parameters that the options ask for."""
    coordinates = fit_coordinates(x, weights, options.preprocess, bounds, categories or [], constant_width)
    smooth = options.interpolation == "smooth"
    can_learn = smooth and options.sharpness_rule == "auto" and len(coordinates.active) <= MAX_DIM
    options = replace(options, learns_sharpness=may_learn_sharpness and can_learn)

    log_bandwidth = x.new_zeros(x.shape[1:] if options.per_dimension else ())
    no_anchor = x.new_zeros(1 + log_bandwidth.numel())
    point_set = PointSet(options, x.clone(memory_format=torch.contiguous_format), weights, coordinates, no_anchor)
    searched = point_set
    if options.learns_sharpness or (smooth and options.fixed_sharpness > 1):
        searched = replace(point_set, coordinates=_with_sorted_axes(point_set))
    found = _search(searched, progress)

    log_sharpness = found.log_beta.to(x.dtype)
    if options.per_dimension:  # the entries of flat directions stay at zero, unused
        log_bandwidth[searched.coordinates.active] = found.log_h.to(x.dtype)
    else:
        log_bandwidth = found.log_h.to(x.dtype)
    if smooth:
        point_set = replace(point_set, anchor=parameter_vector(log_bandwidth, log_sharpness))
    return FittedDensity(point_set, log_bandwidth, log_sharpness)


def _with_sorted_axes(point_set: PointSet) -> Coordinates:
    """Return the same geometry, with axes whose order and signs follow from the rows and not from the columns' order.

    The search for β draws its samples axis by axis, and its loss is nearly level along a valley in ``(h, β)``. Other
    samples would end it elsewhere in that valley, with the same likelihood but other tails.
    """
    coordinates = point_set.coordinates
    chain = point_set.chain
    weights = chain.log_w.exp()
    unit = (weights @ chain.z.abs()).mean()  # without preprocessing, the axes have the user's
    third_moments = weights @ (chain.z / unit).clamp(-10, 10) ** 3
    rotation = coordinates.rotation.clone()
    if rotation.numel() and coordinates.bounds is None:  # a mirror's wall has a side
        rotation[:, coordinates.active] *= torch.where(third_moments < 0, -1, 1)
    order = third_moments.abs().argsort(stable=True).tolist()
    return replace(coordinates, rotation=rotation, active=[coordinates.active[axis] for axis in order])


def _search(point_set: PointSet, progress: Progress) -> Parameters:
    """Find the bandwidth by its rule, then β, and with the rule "nll" both together."""
    options = point_set.options
    rule = options.bandwidth_rule
    searches_jointly = rule == "nll" and options.interpolation == "smooth"
    whitened = options.preprocess in ("whiten", "local")
    losses = Losses(point_set.interpolation, progress, leaves_whitening=searches_jointly and whitened)

    if isinstance(rule, str):
        log_h = find_bandwidth(losses, rule, options.per_dimension)
    else:
        shape = (point_set.chain.dim,) if options.per_dimension else ()
        log_h = point_set.chain.z.new_full(shape, rule).log()

    log_beta = math.log(options.fixed_sharpness)
    if options.learns_sharpness:
        log_h, log_beta = find_sharpness(losses, log_h, fixed_log_beta=None, moves_bandwidth=searches_jointly)
    elif log_beta > 0 and searches_jointly:
        log_h, log_beta = find_sharpness(losses, log_h, fixed_log_beta=log_beta, moves_bandwidth=True)
    return Parameters(log_h, log_h.new_tensor(log_beta))


def refit(fitted: FittedDensity, growth: float) -> FittedDensity:
    """Return the density in coordinates that are fitted to its present points, without a search.

    Args:
        fitted: A density to which rows were appended.
        growth: The factor by which the rows have grown since the bandwidth was chosen.
    """
    old = fitted.point_set
    bounds = old.coordinates.bounds
    coordinates = fit_coordinates(old.points, old.weights, old.options.preprocess, bounds, old.coordinates.categories)

    log_bandwidth = fitted.log_bandwidth
    if isinstance(old.options.bandwidth_rule, str):
        log_bandwidth = log_bandwidth - math.log(growth) / (len(coordinates.active) + 4)  # Scott's rate
    point_set = PointSet(old.options, old.points, old.weights, coordinates, old.anchor)
    return FittedDensity(point_set, log_bandwidth, fitted.log_sharpness)
