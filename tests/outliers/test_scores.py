"""Each score against its formula."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity, OutlierScorer


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
def test_the_local_score_is_the_papers(interpolation, device):
    x, q = cloud(120, 3, device), cloud(9, 3, device) * 2
    density = MCDEDensity(bandwidth=2.0, preprocess="none", interpolation=interpolation)
    scorer = OutlierScorer(density, method="local", k=7).fit(x)
    for found, weights in (
        (scorer.fitted_scores(), reference.log_weights(x, 2.0)),
        (scorer(q), reference.log_kernel(q, x, 2.0)),
    ):
        pi = reference.log_weights(x, 2.0).exp().sum(1) / 119
        own = weights.logsumexp(1) - math.log(119 if len(weights) == 120 else 120)
        assert_close(found, pi[weights.topk(7).indices].mean(1).log() - own)


def test_the_global_score_is_the_negative_log_density(device):
    x, q = cloud(200, 2, device), cloud(9, 2, device)
    scorer = OutlierScorer(method="global").fit(x)
    assert_close(scorer(q), -scorer.density(q))
    assert_close(scorer.fitted_scores(), -scorer.density.fitted_log_prob(), rtol=0, atol=0.05)


@pytest.mark.parametrize("backend", ["torch", "numba", "keops"])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_the_step_score_is_the_length_of_the_expected_step(kernel, backend):
    x, q = cloud(150, 3), cloud(9, 3) * 3
    density = MCDEDensity(bandwidth=1.5, kernel=kernel, preprocess="none", sharpness=1, backend=backend)
    own = reference.log_weights(x, 1.5, kernel=kernel).softmax(1) @ x - x
    steps = reference.log_kernel(q, x, 1.5, kernel).softmax(1) @ x - q
    covariance = 0.7 * own.T @ own / 150 + 0.3 * own.square().mean() * torch.eye(3).double()
    assert_close(OutlierScorer(density, method="step").fit(x)(q), (steps @ covariance.inverse() * steps).sum(1).sqrt())


def test_a_row_out_of_a_compact_kernels_reach_scores_infinity():
    density = MCDEDensity(kernel="uniform", bandwidth=1.0, sharpness=1, preprocess="none")
    scorer = OutlierScorer(density, method="local", k=1, alarm_rate=0.2).fit(
        torch.cat([torch.rand(20), torch.tensor([9, 11])])
    )
    assert scorer.fitted_scores().isinf().tolist() == [False] * 20 + [True] * 2
    assert scorer.p_value([50.0]).item() == pytest.approx(3 / 23)
