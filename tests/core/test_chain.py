"""The stationary vector and the walks, against brute force."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity


@pytest.mark.parametrize("b", [0.0, 0.3, 1.0])
def test_stationary_vector_is_the_row_sum_of_the_weights(b, device):
    x = cloud(200, 3, device)
    density = MCDEDensity(bandwidth=0.5, movement_bias=b, interpolation="linear").fit(x)
    assert_close(density.log_stationary(), reference.log_stationary(reference.whiten(x), 0.5, b))
    assert density.stationary().sum().item() == pytest.approx(1)


def test_a_lonely_point_keeps_its_logarithm(device):
    x = torch.cat([torch.randn(100, 2), torch.tensor([[60.0, 0]])]).to(device)
    density = MCDEDensity(bandwidth=0.3, preprocess="none", sharpness=1).fit(x)
    assert_close(density.log_stationary().double(), reference.log_stationary(x, 0.3), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("b", [0.4, 1.0])
@pytest.mark.parametrize("bounds", [None, [(-20, None), (-20, 40)]])
def test_stationary_vector_is_invariant_under_the_transition_matrix(b, bounds, device):
    density = MCDEDensity(bandwidth=2.0, movement_bias=b, bounds=bounds, sharpness=1)
    density.fit(cloud(50, 2, device), weights=torch.rand(50))
    pi, matrix = density.stationary(), density.transition_matrix()
    assert_close(matrix.sum(1), torch.ones_like(pi))
    assert_close(pi @ matrix, pi)


def test_transition_matrix_is_the_papers_and_has_a_limit():
    x = cloud(30, 2)
    density = MCDEDensity(bandwidth=2.0, movement_bias=0.5, preprocess="none", sharpness=1).fit(x)
    assert_close(density.transition_matrix(), reference.log_weights(x, 2.0, 0.5).softmax(1))
    with pytest.raises(ValueError, match="limited to 5000 points"):
        density.fit(torch.randn(5001)).transition_matrix()


def test_a_long_walk_visits_points_as_the_stationary_vector_says(device):
    density = MCDEDensity(bandwidth=1.0, sharpness=1).fit(cloud(12, 2, device))
    path = density.walk(30_000, start=0)
    assert (path[1:] != path[:-1]).all()
    assert_close(path.bincount(minlength=12).double() / len(path), density.stationary(), rtol=0, atol=0.01)


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_a_point_out_of_a_compact_kernels_reach_has_zero_weight(interpolation):
    x = torch.cat([torch.randn(60, 2) * 0.3, torch.tensor([[9.0, 9.0]])])
    density = MCDEDensity(bandwidth=1.0, kernel="epanechnikov", interpolation=interpolation, preprocess="none").fit(x)
    assert density.stationary()[-1] == 0
    assert density.fitted_log_prob()[-1] == -math.inf
    assert density.transition_matrix()[-1, -1] == 1
    assert not density(torch.randn(50, 2) * 5).isnan().any()
    loss = density.nll()
    loss.backward()
    assert loss == math.inf
    assert density.log_bandwidth.grad.isfinite()
