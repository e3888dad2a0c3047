"""Finds the `Coordinates` of a set of rows: centre them, scale each column, then decorrelate the columns."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds
from torch_mcde.core.categories import WEIGHT_BESIDE_RANKS, Categories, indicator_columns, indicator_scales
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.normal_scores import NormalScores
from torch_mcde.core.ranges import central_range
from torch_mcde.core.whitening import EMBEDDING_SHRINKAGE, FLAT_WIDTH, SHRINKAGE, local_whitening, shrink, whitening
from torch_mcde.inputs import distinct_rows, group_rows, sample_rows, to_float64, where_float64_is

# The anomaly scorer has two more kinds of its own. "ranked" is the "robust" columns plus their normal scores, and
# "embedding" is "shrunk" with a lighter whitening.
PreprocessName = Literal["whiten", "standardize", "none", "robust", "shrunk", "local"]
SHARED_UNIT = {"shrunk": SHRINKAGE, "embedding": EMBEDDING_SHRINKAGE}  # the kinds that scale all columns alike

EXTREME_RANGES = 1e4  # a value this many central ranges out would crush the rest of its column
WILD_DEVIATION = 30  # times the 95th percentile of a column's deviations
EXTREME_SHARE = 0.02  # of a column's distinct values lie outside its central range
_RANGE_SAMPLE = 2048  # distinct rows, from which the central range is taken
_WIDEST_WITH_FEW_ROWS = 4096  # columns; a wider covariance takes gigabytes, and so few rows say little about it


def extreme_rows(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the mask of the rows that are stored, but kept out of the moments and the bandwidth's loss.

    Values that have more than a quarter of the weight, in one column or in all together, are not extreme.
    """
    weights = x.new_ones(len(x)) if weights is None else weights
    distinct = distinct_rows(group_rows(x), eligible=weights > 0)
    low, high = central_range(sample_rows(x[distinct], _RANGE_SAMPLE), EXTREME_SHARE)
    reach = (EXTREME_RANGES * (high - low)).where(high > low, math.inf)
    is_far = (x < low - reach) | (x > high + reach)

    most = weights.sum() / 4
    far_rows = is_far.any(1)
    is_few = (weights[far_rows, None] * is_far[far_rows]).sum(0) <= most
    extreme = (is_far & is_few).any(1)
    return extreme & (weights[extreme].sum() <= most)


class _Sample(NamedTuple):
    """Weighted rows in float64, with their bounded columns transformed."""

    rows: Tensor
    weights: Tensor  # they sum to one
    distinct: Tensor  # the index of one row for each distinct one that has weight
    center: Tensor
    deviations: Tensor  # from the centre, weighted so that deviations.T @ deviations is the covariance
    rounding: float  # the relative precision in which the rows came


class _Rotation(NamedTuple):
    matrix: Tensor  # empty for the identity
    flat: Tensor  # the mask of the flat coordinates after it
    log_det: Tensor | float
    shrinkage: float


def fit_coordinates(
    x: Tensor,
    weights: Tensor,
    kind: str,
    bounds: Bounds | None,
    categories: Categories,
    constant_width: float = FLAT_WIDTH,
) -> Coordinates:
    """Return the coordinates of this ``kind`` for weighted ``(N, D)`` rows, in the rows' dtype.

    A constant column has no spread to give it a scale. It gets ``constant_width``, in its own unit.
    """
    coordinates = _fit(where_float64_is(x), where_float64_is(weights), kind, bounds, categories, constant_width)
    return coordinates.to(x.device)


def _fit(
    x: Tensor, weights: Tensor, kind: str, bounds: Bounds | None, categories: Categories, constant_width: float
) -> Coordinates:
    reflected: list[int] = []
    if bounds is not None:
        bounds.check(x)
        reflected = bounds.reflected_columns

    sample = _weighted_sample(x, weights, bounds)
    scale, flat = _column_scales(sample, kind, reflected, constant_width)
    indicators = indicator_columns(categories)
    if indicators and kind != "none":
        scale[indicators] = indicator_scales(sample.center, categories)
        flat[indicators] = False

    # Mirrored data are uncorrelated in the reflected columns, and whitening would undo the categories' scales.
    rotation = _decorrelation(sample, scale, flat, kind, apart=reflected + indicators)
    normal_scores = None
    if kind == "ranked":
        normal_scores = _normal_scores(sample, indicators, x.dtype)
        scale[indicators] /= WEIGHT_BESIDE_RANKS
    return Coordinates(
        center=sample.center.to(x.dtype),
        scale=scale.to(x.dtype),
        rotation=rotation.matrix.to(x.dtype),
        log_det=(rotation.log_det - scale.log().sum()).to(x.dtype),
        active=(~rotation.flat).nonzero()[:, 0].tolist(),
        flat=rotation.flat.nonzero()[:, 0].tolist(),
        bounds=bounds,
        shrinkage=rotation.shrinkage,
        categories=categories,
        normal_scores=normal_scores,
    )


def _normal_scores(sample: _Sample, indicators: list[int], dtype: torch.dtype) -> NormalScores:
    knots, scores = NormalScores.of(sample.rows[sample.weights > 0])
    scores[:, indicators] = 0  # a category's scale says how rare it is already
    return NormalScores(knots.to(dtype), scores.to(dtype))


def _weighted_sample(x: Tensor, weights: Tensor, bounds: Bounds | None) -> _Sample:
    rows = to_float64(x)
    if bounds is not None:
        rows, _ = bounds.transform(rows)

    weights = to_float64(weights)
    weights = weights.masked_fill(extreme_rows(rows, weights), 0)
    distinct = distinct_rows(group_rows(x), eligible=weights > 0)
    weights = weights / weights.sum()

    origin = rows[weights.argmax()]
    center = origin + weights @ (rows - origin)  # exact for a constant column
    unbiased_weights = weights * len(distinct) / max(len(distinct) - 1, 1)
    deviations = (rows - center).mul_(unbiased_weights.sqrt()[:, None])
    return _Sample(rows, weights, distinct, center, deviations, torch.finfo(x.dtype).eps)


def _column_scales(sample: _Sample, kind: str, reflected: list[int], constant_width: float) -> tuple[Tensor, Tensor]:
    """Return what each column is divided by, and the mask of the columns that are flat."""
    scale = torch.linalg.vector_norm(sample.deviations, dim=0)
    constant = scale <= 1e-15 * sample.center.abs()
    _check_spread(scale, constant, reflected)

    if kind == "none":
        return torch.ones_like(scale), torch.zeros_like(constant)
    if kind in SHARED_UNIT:
        root_mean_variance = float(torch.linalg.vector_norm(sample.deviations)) / len(scale) ** 0.5
        return torch.full_like(scale, root_mean_variance), torch.zeros_like(constant)
    if kind in ("robust", "ranked"):  # the mean absolute deviation from the median, which outliers inflate less
        median = _weighted_median(sample.rows, sample.weights)
        deviations = (sample.rows - median).abs_()
        if kind == "ranked":
            deviations = deviations.minimum(_largest_deviations(deviations))
        scale = sample.weights @ deviations

    is_exact = (sample.center.frac() == 0) & (sample.rounding < 1e-14)  # any other value may come again as float32
    above_rounding = sample.center.abs() * torch.where(is_exact, 1e-14, 1e-6)
    return scale.where(~constant, above_rounding.clamp_min(constant_width)), constant


def _weighted_median(x: Tensor, weights: Tensor) -> Tensor:
    """Return each column's lower median. The sums run in NumPy, whose ``cumsum`` is deterministic."""
    ordered, order = x.sort(0)
    n_below = (weights[order].cpu().numpy().cumsum(0) < 0.5 - 1e-9).sum(0, keepdims=True)
    return ordered.gather(0, torch.as_tensor(n_below, device=x.device))[0]


def _largest_deviations(deviations: Tensor) -> Tensor:
    """Return what a deviation counts for at most, so that a group of wild values cannot set its column's scale."""
    usual = deviations.topk(len(deviations) // 20 + 1, dim=0).values[-1]  # the 95th percentile
    return (WILD_DEVIATION * usual).where(usual > 0, math.inf)


def _check_spread(deviation: Tensor, constant: Tensor, reflected: list[int]) -> None:
    if not bool(deviation.isfinite().all()):
        raise ValueError("The values of x are too large for their variance to be computed. Rescale them.")
    if bool(constant.all()):
        raise ValueError("All rows of x are identical, so they have no density.")
    for column in reflected:
        if bool(constant[column]):
            raise ValueError(f"Column {column} is constant, so it cannot be reflected. Remove its bounds.")


def _decorrelation(sample: _Sample, scale: Tensor, flat: Tensor, kind: str, apart: list[int]) -> _Rotation:
    """Return the whitening of the scaled columns, for the kinds that have one. It leaves those ``apart`` alone."""
    takes_part = ~flat
    takes_part[apart] = False
    columns = takes_part.nonzero()[:, 0]
    if kind not in ("whiten", "local", *SHARED_UNIT) or len(columns) < 2:
        return _Rotation(scale.new_empty(0), flat, log_det=0.0, shrinkage=0.0)

    if len(columns) > max(_WIDEST_WITH_FEW_ROWS, len(sample.distinct)):
        return _Rotation(scale.new_empty(0), flat, log_det=0.0, shrinkage=1.0)

    deviations = sample.deviations[:, columns].div_(scale[columns])
    covariance = deviations.T @ deviations
    shrinkage = 0.0
    too_few_rows = len(sample.distinct) <= len(columns) + 1  # whitening would put them all equally far apart
    if kind in SHARED_UNIT or too_few_rows:
        shrinkage = SHARED_UNIT.get(kind, SHRINKAGE)
        covariance = shrink(covariance, shrinkage)

    largest_value = 3 + (sample.center / scale)[columns].abs().max()  # in standard deviations
    block, collinear, log_det = whitening(covariance, rounding=float(sample.rounding * largest_value))
    if kind == "local":
        scaled = ((sample.rows[sample.distinct] - sample.center) / scale)[:, columns]
        local = local_whitening(scaled @ block[:, ~collinear])
        block[:, ~collinear] = block[:, ~collinear] @ local
        log_det = log_det + local.logdet()

    matrix = torch.diag(torch.ones_like(scale))
    matrix[columns[:, None], columns] = block
    return _Rotation(matrix, flat.index_put((columns,), collinear), log_det, shrinkage)
