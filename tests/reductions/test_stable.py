"""Sums in float32 stay accurate where float32 alone would not do."""

import math

import pytest
import torch

from tests.reductions.helpers import COMPILED_PAIRS, assert_same_gradients, exact, hard_case, log_sum, points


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
