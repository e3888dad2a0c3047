"""Densities integrate to one, and the normaliser's error is honest."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import kstest
from torch.testing import assert_close

from tests import reference
from tests.samples import box, cloud
from torch_mcde import MCDEDensity
from torch_mcde.kernels import RadialKernel


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_every_kernel_and_interpolation_integrates_to_one(kernel, interpolation, dim, device):
    x = cloud(120, dim, device, torch.float32)
    density = MCDEDensity(kernel=kernel, interpolation=interpolation).fit(x)
    limits = box(x, 1 if interpolation == "linear" else 5)
    assert reference.mass(density, *limits, 8000 if dim == 1 else 250) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize(
    ("kernel", "metric"), list(itertools.product(["gaussian", "biweight"], ["manhattan", "chebyshev"]))
)
def test_other_metrics_integrate_to_one(kernel, metric, interpolation):
    x = cloud(120, 2, dtype=torch.float32)
    density = MCDEDensity(kernel=kernel, metric=metric, interpolation=interpolation).fit(x)
    assert reference.mass(density, *box(x, 4), 250) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("dim", [1, 3, 10, 200])
@pytest.mark.parametrize(("kernel", "metric"), list(itertools.product(reference.KERNELS, reference.NORMS)))
def test_kernel_volumes_and_samplers_in_any_dimension(kernel, metric, dim):
    u = (torch.arange(100_000).double() + 0.5) / 100_000 * (1 if kernel in reference.PROFILES else 2 * dim + 40)
    radial = reference.log_kernel(u[:, None], torch.zeros(1, 1), 1.0, kernel)[:, 0] + (dim - 1) * u.log()
    ball = {
        "euclidean": dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1),
        "manhattan": dim * math.log(2) - math.lgamma(dim + 1),
        "chebyshev": dim * math.log(2),
    }[metric]
    bump = RadialKernel(kernel, metric)
    assert bump.log_volume(dim) == pytest.approx(ball + (radial.logsumexp(0) + (2 * u[0] * dim).log()).item(), abs=1e-4)
    draws = bump.sample(20_000 // dim + 500, dim, np.random.default_rng(0))
    assert np.linalg.norm(draws, reference.NORMS[metric], axis=1).mean() == pytest.approx(
        (radial.softmax(0) @ u).item(), rel=0.03
    )
    assert draws.std() == pytest.approx(bump.deviation(dim), rel=0.04)


@pytest.mark.parametrize("interpolation", ["smooth", "nearest", "kde"])
def test_the_error_bar_is_honest(interpolation):
    x = cloud(60, 2)
    options = {"sharpness": 2.0} if interpolation == "smooth" else {}
    results = [
        MCDEDensity(bandwidth=0.5, interpolation=interpolation, seed=seed, n_samples=1000, **options)
        .fit(x)
        .normalizer()
        for seed in range(80)
    ]
    spread = torch.stack([r.log_z for r in results]).std().item()
    assert spread == pytest.approx(np.mean([r.stderr for r in results]), rel=0.25)
    assert all(1 < r.ess <= 1000 for r in results)


def test_a_large_error_warns():
    with pytest.warns(RuntimeWarning, match="normaliser is uncertain"):
        MCDEDensity(bandwidth=1.0, interpolation="nearest", n_samples=100).fit(torch.randn(100, 8))


@pytest.mark.parametrize(
    "options",
    [
        *({"interpolation": name} for name in reference.INTERPOLATIONS),
        {"sharpness": 3.0, "bandwidth": 0.7, "kernel": "cosine"},
        {"sharpness": 1, "kernel": "exponential"},
        {"bounds": [(-2, None)]},
        {"bounds": [(-2, 60)], "boundary": "transform"},
    ],
    ids=str,
)
def test_samples_follow_the_density(options, device):
    density = MCDEDensity(**options).fit(cloud(25, 1, device))
    grid = torch.linspace(-40, 60, 20_001, dtype=torch.float64, device=device)
    cdf = density(grid).detach().exp().cumsum(0).cpu()
    draws = density.sample(8000)[:, 0]
    assert kstest((cdf / cdf[-1])[torch.searchsorted(grid, draws).cpu()], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_samples_have_the_densitys_moments_in_two_dimensions(interpolation):
    density = MCDEDensity(interpolation=interpolation).fit(cloud(40, 2))
    grid = torch.cartesian_prod(*[torch.linspace(-20, 35, 300, dtype=torch.float64)] * 2)
    p, draws = density(grid).detach().softmax(0), density.sample(20_000)
    assert_close(draws.mean(0), p @ grid, rtol=0, atol=0.15)
    assert_close(draws.T.cov(), grid.T.cov(aweights=p), rtol=0.06, atol=0.3)
