"""Sums over groups, in tiles and through the reducer, beside a loop over the points."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Groups, Reducer, Tiles, grouped

FACTORS = [0.9, 0.0, 0.5]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_sums_and_gradients_in_chunks(backend, dtype, monkeypatch):
    monkeypatch.setattr(grouped, "TILED_ELEMENTS", 1)
    monkeypatch.setattr(grouped, "REDUCED_ELEMENTS", 40)
    labels = torch.tensor([0] * 30 + [1] + [2] * 7)[torch.randperm(38)]
    y, log_w = torch.randn(38, 3).double(), torch.randn(38).double()
    origins, whiteners = 5 * torch.randn(3, 3).double(), torch.randn(3, 3, 3).double()
    tiles = Tiles.of(labels)
    totals = torch.stack([log_w[labels == group].logsumexp(0) for group in range(3)])
    tiled_y, tiled_log_w = y[tiles.points], log_w[tiles.points].masked_fill(tiles.is_filler, -math.inf)
    groups = Groups(origins, whiteners, tiles, tiled_y, tiled_y.square().sum(2), tiled_log_w, totals)

    x = (origins.repeat(12, 1) + torch.randn(36, 3)).requires_grad_()
    log_h = torch.tensor([-1.0, 0.3, 0.0], dtype=torch.float64, requires_grad=True)
    z = torch.einsum("mnd,nde->mne", x[:, None] - origins[labels], whiteners[labels])
    terms = [log_w - ((z - a * y) / h).square().sum(2) / 2 for a, h in zip(FACTORS, log_h.exp(), strict=True)]
    wanted = torch.stack(terms, 1).logsumexp(2)
    found = groups.log_sums(x, FACTORS, log_h, Reducer(RadialKernel(), backend, dtype))

    tolerance = dict.fromkeys(["rtol", "atol"], 1e-4 if dtype == torch.float32 else 1e-9)
    assert_close(found, wanted, **tolerance)
    assert_close(*(torch.autograd.grad(sums.sum(), [x, log_h]) for sums in (found, wanted)), **tolerance)
