"""The sums without overlapping pairs, against a loop over the queries in float64."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_mcde.reductions.spans import Spanned, means_apart, nearest_apart


def spanned(count, device, length):
    first = torch.rand(count, dtype=torch.float64, device=device).mul(100).round().sort().values
    return Spanned(torch.randn(count, 5, dtype=torch.float64, device=device), first, first + length)


@pytest.mark.parametrize("bandwidth", [0.01, 0.7])
def test_means_and_nearest_points_leave_out_overlaps_and_missing_values(device, bandwidth):
    points = spanned(2100, device, length=3)  # so many that the queries take several tiles
    queries = spanned(150, device, length=8)
    queries.rows[::3, 1] = math.nan
    queries.rows[5, 0] = 1e6

    means = []
    nearest = []
    for x, first, last in zip(queries.rows, queries.first, queries.last, strict=True):
        squares = (points.rows - x).square().nansum(1)
        squares[(points.first <= last) & (first <= points.last)] = math.inf
        means.append((-squares / (2 * bandwidth**2)).softmax(0) @ points.rows)
        nearest.append(squares.argmin())
    assert_close(means_apart(queries, points, bandwidth), torch.stack(means), rtol=1e-5, atol=1e-5)
    assert torch.equal(nearest_apart(queries, points), torch.stack(nearest))


def test_a_query_that_overlaps_every_point_gets_nan(device):
    means = means_apart(spanned(2, device, length=1000), spanned(4, device, length=1000), bandwidth=1.0)
    assert means.isnan().all()
