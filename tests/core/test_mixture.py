"""The parts of a mixture's fit, beside quadrature, SciPy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

from torch_mcde.core.mixture import ColumnMap
from torch_mcde.core.mixture.partition import partition
from torch_mcde.core.mixture.shrinkage import Prior
from torch_mcde.core.mixture.stacking import stack

MAP = ColumnMap(*torch.tensor([[3.0], [2.0], [-1.5], [40.0]], dtype=torch.float64))


def test_a_map_has_its_inverse_and_its_slope():
    x = torch.tensor([[-1e6], [-1.0], [0.0], [3.0], [50.0], [83.0], [1e6]], dtype=torch.float64, requires_grad=True)
    u, log_slopes = MAP.forward(x)
    assert_close(MAP.inverse(u), x)
    assert_close(torch.autograd.grad(u.sum(), x)[0].log(), log_slopes)


@pytest.mark.parametrize(("mean", "std"), [(0, 0.01), (1, 2), (-30, 1), (30, 5), (2, 3000)])
def test_the_moments_of_a_mapped_normal(mean, std):
    u = np.union1d(mean + std * np.linspace(-9, 9, 20_001), np.linspace(-2, 5, 2001))
    x, f = MAP.inverse(torch.from_numpy(u)).numpy(), stats.norm(mean, std).pdf(u)
    first = integrate.trapezoid(x * f, u)
    normal = torch.tensor([[mean], [std]], dtype=torch.float64)
    assert MAP.mean(*normal).item() == pytest.approx(first, rel=1e-4)
    assert MAP.variance(*normal).item() == pytest.approx(integrate.trapezoid((x - first) ** 2 * f, u), rel=1e-4)


def test_regions_find_two_shapes():
    roots = torch.tensor([[[1.0, 0], [1, 0.1]], [[0.2, 0], [-1, 2]]], dtype=torch.float64)
    truth = torch.randint(2, (3000,))
    u = (roots[truth] @ torch.randn(3000, 2, 1).double())[:, :, 0] + truth[:, None] * torch.tensor([6.0, -4.0])
    regions, labels = partition(u, torch.ones(3000).double(), 2, Prior.of(u, True, 1e-16), np.random.default_rng(0))
    assert adjusted_rand_score(truth, labels) > 0.99
    assert_close(regions.roots[regions.means[:, 0].argsort()], roots, rtol=0.15, atol=0.02)


def test_stacking_finds_the_true_shares_and_drops_the_rest():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000) + 3 * (rng.random(3000) < 0.3)
    log_probs = stats.norm([0, 3, 1, 9], [1, 1, 5, 1]).logpdf(x[:, None])
    shares = stack(log_probs, np.ones(3000))
    np.testing.assert_allclose(shares[:2], [0.7, 0.3], atol=0.03)
    assert shares[2:].tolist() == [0, 0]
