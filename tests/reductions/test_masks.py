"""Queries that leave out a run of points and some coordinates, against differences in float64."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.reductions.helpers import points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Mask, Reducer
from torch_mcde.reductions.backends import choice, torch_tiles


def masked_case(device, has_gaps, dim=5, offset=0.0):
    """Return queries, points, a mask and the squared distances under it. They take several tiles each way."""
    x = points(600, device, dim) + offset
    y = points(1100, device, dim) + offset
    x[5, 0] = 1e6
    y[9, 1] = 1e7  # in a gap, it must not spoil the other coordinates
    start = torch.randint(len(y), (len(x),)).sort().values.to(device)
    stop = (start + torch.randint(300, (len(x),)).to(device)).clamp_max(len(y))
    stop[::7] = start[::7]
    start[3], stop[3] = 0, len(y) - 1

    known = torch.rand_like(x) > (0.2 if has_gaps else -1)
    known[:, 0] = True
    squares = ((x[:, None] - y) * known[:, None]).square().sum(2)
    for row, first, end in zip(squares, start.tolist(), stop.tolist(), strict=True):
        row[first:end] = math.inf
    return x * known, y, Mask(start, stop, known if has_gaps else None), squares


@pytest.mark.parametrize("backend", ["torch", "keops"])
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("bandwidth", "offset"), [(0.7, 0), (0.01, 0), (0.7, 1e7)])
def test_means_and_nearest_points(backend, has_gaps, bandwidth, offset, device):
    x, y, mask, squares = masked_case(device, has_gaps, offset=offset)
    log_w = torch.rand_like(y[:, 0]).log()
    log_terms = log_w - squares / (2 * bandwidth**2)

    reducer = Reducer(backend=backend)
    steps, log_sums = reducer.mean_shift(x, y, x.new_tensor(bandwidth).log(), log_w, mask)
    assert_close(x + steps - offset, log_terms.softmax(1) @ (y - offset), rtol=1e-4, atol=1e-4)
    assert_close(log_sums, log_terms.logsumexp(1), rtol=1e-5, atol=1e-4)
    if offset == 0:
        assert torch.equal(reducer.nearest(x, y, 1, mask)[:, 0], squares.argmin(1))


def test_another_kernel_takes_gaps_too(device):
    x, y, mask, squares = masked_case(device, has_gaps=True, dim=12)
    reducer = Reducer(RadialKernel("exponential"), "torch")
    _, log_sums = reducer.mean_shift(x, y, x.new_zeros(()), x.new_zeros(len(y)), mask)
    assert_close(log_sums, (-squares.sqrt()).logsumexp(1), rtol=1e-5, atol=1e-5)


def test_numba_refuses_a_mask_and_auto_does_not_give_it_one():
    x, y, mask, _ = masked_case("cpu", has_gaps=False)
    with pytest.raises(ValueError, match="takes no Mask"):
        Reducer(backend="numba").mean_shift(x, y, x.new_zeros(()), x.new_zeros(len(y)), mask)
    with pytest.raises(ValueError, match="takes no Mask"):
        Reducer(backend="numba").nearest(x, y, 1, mask)
    many = points(5000, "cpu")
    assert choice.prefers_numba(many, many, RadialKernel())
    assert choice.choose("auto", many, many, RadialKernel(), mask) is torch_tiles
