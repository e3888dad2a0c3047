"""Finds the `Coordinates` of a set of rows: centre them, scale each column, then decorrelate the columns."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds
from torch_mcde.core.categories import WEIGHT_BESIDE_RANKS, Categories, indicator_columns, indicator_scales
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.normal_scores import NormalScores
from torch_mcde.core.whitening import EMBEDDING_SHRINKAGE, FLAT_WIDTH, SHRINKAGE, local_whitening, shrink, whitening
from torch_mcde.inputs import distinct_rows, group_rows, lower_median, to_float64, where_float64_is

# The anomaly scorer has two more kinds of its own. "ranked" is the "robust" columns plus their normal scores, and
# "embedding" is "shrunk" with a lighter whitening.
PreprocessName = Literal["whiten", "standardize", "none", "robust", "shrunk", "local"]
SHARED_UNIT = {"shrunk": SHRINKAGE, "embedding": EMBEDDING_SHRINKAGE}  # the kinds that scale all columns alike

EXTREME_RANGES = 1e4  # a value this many central ranges out would crush the rest of its column
WILD_DEVIATION = 30  # times the 95th percentile of a column's deviations
_WIDEST_WITH_FEW_ROWS = 4096  # columns; a wider covariance takes gigabytes, and so few rows say little about it
_RANGE_SAMPLE = 2048  # rows, from which the central range is taken


def extreme_rows(x: Tensor) -> Tensor:
    """Return the mask of the rows that are stored, but kept out of the moments and the bandwidth's loss.

    A column's central range runs from its first to its 99th percentile. If more than a quarter of the rows are
    extreme by it, none is.
    """
    sample = x[:: math.ceil(len(x) / _RANGE_SAMPLE)]
    tail = max(2, math.ceil(len(sample) / 100))
    low = sample.topk(tail, dim=0, largest=False).values[-1]
    high = sample.topk(tail, dim=0).values[-1]
    reach = (EXTREME_RANGES * (high - low)).where(high > low, math.inf)
    extreme = ((x < low - reach) | (x > high + reach)).any(1)
    return extreme & (extreme.sum() <= len(x) // 4)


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
    x: Tensor, weights: Tensor, kind: str, bounds: Bounds | None, categories: Categories
) -> Coordinates:
    """Return the coordinates of this ``kind`` for weighted ``(N, D)`` rows, in the rows' dtype."""
    coordinates = _fit(where_float64_is(x), where_float64_is(weights), kind, bounds, categories)
    return coordinates.to(x.device)


def _fit(x: Tensor, weights: Tensor, kind: str, bounds: Bounds | None, categories: Categories) -> Coordinates:
    reflected: list[int] = []
    if bounds is not None:
        bounds.check(x)
        reflected = bounds.reflected_columns

    sample = _weighted_sample(x, weights, bounds)
    scale, flat = _column_scales(sample, kind, reflected)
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

    weights = to_float64(weights).masked_fill(extreme_rows(rows), 0)
    distinct = distinct_rows(group_rows(x), eligible=weights > 0)
    weights = weights / weights.sum()

    origin = rows[weights.argmax()]
    center = origin + weights @ (rows - origin)  # exact for a constant column
    unbiased_weights = weights * len(distinct) / max(len(distinct) - 1, 1)
    deviations = (rows - center).mul_(unbiased_weights.sqrt()[:, None])
    return _Sample(rows, weights, distinct, center, deviations, torch.finfo(x.dtype).eps)


def _column_scales(sample: _Sample, kind: str, reflected: list[int]) -> tuple[Tensor, Tensor]:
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
        median = lower_median(sample.rows[sample.weights > 0])
        deviations = (sample.rows - median).abs_()
        if kind == "ranked":
            deviations = deviations.minimum(_largest_deviations(deviations))
        scale = sample.weights @ deviations

    above_rounding = 1e-6 * sample.center.abs()
    width_of_constant = (FLAT_WIDTH * scale[~constant].median()).maximum(above_rounding)
    return scale.where(~constant, width_of_constant), constant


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
