"""Sums in float32 stay accurate where float32 alone would not do."""

import math
from dataclasses import replace

import pytest
import torch

from tests import reference
from tests.reductions.helpers import COMPILED_PAIRS, assert_same_gradients, exact, hard_case, log_sum, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer, stable
from torch_mcde.reductions.backends.choice import choose
from torch_mcde.reductions.pairs import Pairs


@pytest.mark.parametrize(("kernel", "metric"), COMPILED_PAIRS)
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_float32_is_close_for_every_kernel(backend, kernel, metric):
    y, options = points(600, "cpu").requires_grad_(), {"kernel": kernel, "metric": metric}
    ours, theirs = log_sum(backend, None, y, 0.9, **options), exact(None, y, 0.9, **options)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize(
    "name",
    ["plain", "lonely point", "lonely twins", "wild value", "tight clusters", "all lonely", "repeated rows"],
)
def test_hard_cases_in_float32(backend, name, device):
    y = hard_case(name, device).requires_grad_()
    h = torch.tensor([0.3, 0.4, 0.5], dtype=torch.float64, device=device, requires_grad=True)
    for q in (None, y.detach()[:40] + 0.1):
        ours, theirs = log_sum(backend, q, y, h), exact(q, y, h)
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=2e-4)
        assert_same_gradients(ours, theirs, (y, h), 1e-3)


def test_zero_and_tiny_weights(backend, device):
    y = points(300, device)
    log_w = torch.zeros_like(y[:, 0])
    log_w[:100], log_w[100:299] = -math.inf, -200.0
    torch.testing.assert_close(log_sum(backend, None, y, 0.1, log_w), exact(None, y, 0.1, log_w), rtol=1e-5, atol=2e-4)


def test_reduced_matmul_precision_does_not_reach_the_sums():
    y = points(700, "cpu", dim=64)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            ours = log_sum("torch", None, y, 2.0)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(ours, exact(None, y, 2.0), rtol=0, atol=1e-4)


def test_the_manhattan_metric_on_a_table_with_ties_and_zero_weights(backend, device):
    y = points(700, device, dim=12).round().requires_grad_()
    options = {"kernel": "exponential", "metric": "manhattan", "log_w": torch.zeros_like(y[:, 0])}
    options["log_w"][::20] = -math.inf
    for q in (None, y.detach()[:100] * 30):
        ours, theirs = log_sum(backend, q, y, 3.0, **options), exact(q, y, 3.0, **options)
        torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=2e-5)
        assert_same_gradients(ours, theirs, (y,), 1e-4)


def unit_pairs(x, y, log_w=None):
    log_w = torch.zeros_like(y[:, 0]) if log_w is None else log_w
    return Pairs.from_points(x, y, y.new_zeros(()), log_w, None, RadialKernel())


def mean_shift(backend, pairs):
    return stable.mean_shift(choose(backend, pairs.x, pairs.y, pairs.kernel), pairs, torch.float32)


@pytest.mark.parametrize("name", ["plain", "lonely point", "lonely twins", "wild value", "tight clusters"])
def test_mean_shift_in_float32(backend, name, device):
    y = hard_case(name, device)
    log_w = torch.rand_like(y[:, 0]).log()
    log_w[100:700] = -math.inf
    log_terms = reference.log_weights(y, 1.0) + log_w
    steps, log_sums = mean_shift(backend, unit_pairs(None, y, log_w))
    torch.testing.assert_close(log_sums, log_terms.logsumexp(1), rtol=1e-5, atol=1e-4)
    lengths = steps.norm(dim=1, keepdim=True).clamp_min(1)
    torch.testing.assert_close(steps / lengths, (log_terms.softmax(1) @ y - y) / lengths, rtol=0, atol=1e-4)


def test_a_wild_query_steps_back_to_the_points(backend, device):
    x = points(50, device) * 1e15
    steps, log_sums = mean_shift(backend, unit_pairs(x, points(300, device)))
    torch.testing.assert_close(steps, -x)
    torch.testing.assert_close(log_sums, -x.square().sum(1) / 2)


def test_mean_shift_of_no_rows_and_at_a_bandwidth_that_is_not_finite(backend, device):
    y = points(20, device)
    log_w = torch.zeros_like(y[:, 0])
    reducer = Reducer(RadialKernel(), backend, torch.float32)
    steps, log_sums = reducer.mean_shift(y[:0], y, y.new_zeros(()), log_w, None)
    assert (steps.shape, log_sums.shape) == ((0, 3), (0,))
    with pytest.raises(ValueError, match="log_bandwidth is not finite"):
        reducer.mean_shift(y, y, y.new_tensor(math.nan), log_w, None)


@pytest.mark.parametrize("n_rows", [2, 40])
def test_the_ranks_shares_of_a_shifted_pass_add_up(backend, n_rows, device):
    pairs = unit_pairs(points(n_rows, device), points(300, device))
    reduction = choose(backend, pairs.x, pairs.y, pairs.kernel).shifted_steps
    shares = [stable._from_all_ranks(reduction, replace(pairs, share=slice(rank, None, 3)), 4) for rank in range(3)]
    sums, shift = (sum(parts) for parts in zip(*shares, strict=True))
    log_terms = reference.log_kernel(pairs.x, pairs.y, 1.0)
    torch.testing.assert_close(shift, log_terms.amax(1))
    torch.testing.assert_close(sums[:, 1:] / sums[:, :1], log_terms.softmax(1) @ pairs.y - pairs.x)
