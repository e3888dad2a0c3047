"""The form of the sum that is exported."""

import pytest
import torch

from tests.reductions.helpers import PAIRS, exact, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.dense import dense_log_sum


@pytest.mark.parametrize(("kernel", "metric"), PAIRS)
def test_dense_sums_match_brute_force(kernel, metric):
    x = points(30, "cpu")
    y = points(200, "cpu")
    h = y.new_tensor([0.8, 0.9, 1.0])
    log_w = torch.rand_like(y[:, 0]).log()
    found = dense_log_sum(x, y, h.log(), log_w, RadialKernel(kernel, metric))
    torch.testing.assert_close(found, exact(x, y, h, log_w, kernel=kernel, metric=metric))
