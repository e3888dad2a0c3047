"""The form of the sum that is exported."""

import math

import pytest
import torch

from tests import reference
from tests.reductions.helpers import PAIRS, exact, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.dense import dense_log_sum, dense_log_terms


@pytest.mark.parametrize(("kernel", "metric"), PAIRS)
def test_dense_sums_match_brute_force(kernel, metric):
    x = points(30, "cpu")
    y = points(200, "cpu")
    h = y.new_tensor([0.8, 0.9, 1.0])
    log_w = torch.rand_like(y[:, 0]).log()
    found = dense_log_sum(x, y, h.log(), log_w, RadialKernel(kernel, metric))
    torch.testing.assert_close(found, exact(x, y, h, log_w, kernel=kernel, metric=metric))


@pytest.mark.parametrize(("kernel", "metric"), PAIRS)
@pytest.mark.parametrize("dim", [3, 40])
def test_dense_terms_leave_out_what_is_skipped_or_has_no_weight(kernel, metric, dim):
    y = points(20, "cpu", dim)
    h = y.new_tensor(dim * 1.1)
    log_w = torch.rand_like(y[:, 0]).log()
    log_w[5] = -math.inf
    among_points = dense_log_terms(None, y, h.log(), log_w, RadialKernel(kernel, metric))
    torch.testing.assert_close(among_points, reference.log_weights(y, h, kernel=kernel, metric=metric) + log_w)

    wanted = reference.log_kernel(y[:2], y, h, kernel, metric) + log_w
    wanted[0, 7] = -math.inf
    found = dense_log_terms(y[:2], y, h.log(), log_w, RadialKernel(kernel, metric), skip=torch.tensor([7, -1]))
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("kernel", ["gaussian", "uniform"])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_what_is_not_finite_gives_nan(kernel, bad):
    good = points(5, "cpu")
    spoiled = good.clone()
    spoiled[1, 2] = bad

    def is_nan(x, y, log_h):
        return dense_log_sum(x, y, y.new_tensor(log_h), y.new_zeros(5), RadialKernel(kernel)).isnan().tolist()

    assert is_nan(spoiled, good, 0.0) == [False, True, False, False, False]
    assert all(is_nan(good, spoiled, 0.0))
    assert all(is_nan(good, good, bad))
