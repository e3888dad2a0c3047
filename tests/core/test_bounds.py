"""Reflection and transforms."""

import math

import pytest
import torch
from sklearn.neighbors import KernelDensity
from torch.testing import assert_close

from tests import reference
from torch_mcde import MCDEDensity


@pytest.mark.parametrize("boundary", ["reflect", "transform"])
@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize("dim", [1, 2])
def test_bounded_supports_hold_all_the_mass(boundary, interpolation, dim, device):
    x = torch.stack([torch.distributions.Beta(1.5, 2.0).sample([150]) * 2, 1 - torch.empty(150).exponential_()], 1)
    x = x[:, :dim].to(device)
    bounds = [(0, 2), (None, 1)][:dim]
    density = MCDEDensity(bounds=bounds, boundary=boundary, interpolation=interpolation).fit(x)
    if dim == 1:
        total = reference.mass(density, [0], [2], 8000)
    else:
        total = reference.mass(density, [0, -40], [2, -1], 150) + reference.mass(density, [0, -1], [2, 1], 250)
    assert total == pytest.approx(1, abs=0.02)
    assert density(torch.full((dim,), 2.5, device=device)) == -math.inf
    assert density(density.sample(200)).isfinite().all()


def test_reflection_is_the_kde_of_the_doubled_points():
    x, q = torch.empty(300, dtype=torch.float64).exponential_(), torch.linspace(0, 3, 20, dtype=torch.float64)
    density = MCDEDensity(bandwidth=0.2, bounds=[(0, None)], preprocess="none", sharpness=1).fit(x)
    doubled = KernelDensity(bandwidth=0.2).fit(torch.cat([x, -x])[:, None]).score_samples(q[:, None])
    assert_close(density(q), torch.from_numpy(doubled) + math.log(2))
