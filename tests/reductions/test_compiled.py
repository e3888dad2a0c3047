"""The custom operators keep the promises that a compiler relies on."""

import pytest
import torch

from tests.reductions.helpers import points
from torch_mcde.reductions import compiled


@pytest.mark.parametrize("among_points", [False, True])
def test_opcheck(backend, among_points, device):
    y = points(3, device, dim=9).T  # not contiguous
    log_w = torch.zeros_like(y[:, 0])
    if among_points:
        terms = (None, y, y.new_zeros(()), log_w, None)
        wanted = [1, 2]
    else:
        terms = (points(4, device), y, y.new_zeros(3), log_w, torch.arange(4, device=device))
        wanted = [0, 1, 2]
    settings = ("gaussian", "euclidean", backend, torch.float64)
    torch.library.opcheck(compiled.log_sums, (*terms, among_points, *settings))

    (log_sum,) = compiled.log_sums(*terms, False, *settings)
    torch.library.opcheck(compiled.gradients, (*terms, torch.randn_like(log_sum), log_sum, None, wanted, *settings))
