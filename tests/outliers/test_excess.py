"""A sample against a baseline."""

import pytest
import torch
from sklearn.metrics import roc_auc_score

from torch_mcde import MCDEDensity, OutlierScorer, excess_scores


def test_the_excess_score_finds_a_bump_that_the_pointwise_score_misses():
    baseline, bump = torch.randn(4000, 2), torch.randn(100, 2) * 0.1 + torch.tensor([0.8, -0.5])
    sample, labels = torch.cat([bump, torch.randn(3900, 2)]), [1] * 100 + [0] * 3900
    assert roc_auc_score(labels, OutlierScorer(novelty=True).fit(baseline)(sample)) < 0.65
    assert roc_auc_score(labels, excess_scores(sample, baseline)) > 0.9


def test_the_excess_score_refuses_rows_outside_the_bounds():
    with pytest.raises(ValueError, match="Row 2 of sample is outside"):
        excess_scores([0.2, 0.3, -3.0], torch.rand(50), density=MCDEDensity(bounds=[(0, 1)], boundary="transform"))
