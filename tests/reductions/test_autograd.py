"""The backward pass, and what it makes of a remembered sum."""

import torch

from tests.reductions.helpers import assert_same_gradients, exact, log_sum, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Memo, Reducer


def test_non_contiguous_inputs_keep_their_gradients(backend, device):
    base = points(6, device, dim=200).requires_grad_()
    y, x = base[::2].T, base[1::2, ::5].T
    assert_same_gradients(log_sum(backend, x, y, 0.7), exact(x, y, 0.7), (base,), 1e-4)


def test_a_sum_remembered_without_gradients_still_has_one_in_the_bandwidth():
    y = points(100, "cpu")
    log_w = torch.zeros_like(y[:, 0])
    log_h = y.new_tensor(-0.5).requires_grad_()
    reducer = Reducer(RadialKernel(), "torch", torch.float64)
    memo = Memo()
    with torch.no_grad():
        reducer.log_sum(None, y, log_h, log_w, memo=memo)
    remembered = reducer.log_sum(None, y, log_h, log_w, memo=memo)
    assert_same_gradients(remembered, exact(None, y, log_h.exp()), (log_h,), 1e-8)

    wider = reducer.log_sum(None, y, log_h + 1, log_w, memo=memo)
    torch.testing.assert_close(wider, exact(None, y, (log_h + 1).exp()))
