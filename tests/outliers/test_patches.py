"""The scores of patches and images, against brute force in float64."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

from torch_mcde.outliers.patches import PatchScorer, image_score


def images(count, grid=(4, 5)):
    return [0.2 * torch.randn(*grid, 6) for _ in range(count)]


def fitted(patches, novelty=True, **options):
    return PatchScorer(novelty=novelty).fit(enumerate(patches), **options)


def step_lengths(patches, points, bandwidth):
    x, y = patches.flatten(0, 1).double().numpy(), points.double().numpy()
    steps = softmax(-cdist(x, y, "sqeuclidean") / (2 * bandwidth**2), axis=1) @ y - x
    return torch.tensor(np.linalg.norm(steps, axis=1)).float().view(patches.shape[:2])


def test_a_map_is_the_step_to_the_stored_patches_that_are_not_the_images_own():
    train = images(4) + images(3, grid=(7, 2))
    scorer = fitted(train, max_patches=42)
    bandwidth = 0.2 * np.median(pdist(scorer.points))
    assert len(scorer.points) == 42
    assert float(scorer.bandwidth) == pytest.approx(bandwidth, rel=1e-5)

    [new] = images(1, grid=(3, 9))
    torch.testing.assert_close(scorer.map_of(new), step_lengths(new, scorer.points, bandwidth))
    for key, (patches, own_map) in enumerate(zip(train, scorer.fitted_maps(), strict=True)):
        is_foreign = cdist(scorer.points, patches.flatten(0, 1)).min(1) > 0
        torch.testing.assert_close(own_map, step_lengths(patches, scorer.points[is_foreign], bandwidth))
        assert torch.equal(scorer.fitted_map(key), own_map)


def test_an_images_score_is_the_mean_of_its_highest_hundredth():
    assert image_score(torch.arange(300.0).view(15, 20)) == 298
    assert image_score(torch.arange(6.0).view(2, 3)) == 5


@pytest.mark.parametrize(("max_patches", "lowest_rate"), [(None, 0.2), (150, 0.1)])
def test_new_images_are_flagged_at_the_asked_rate_or_below_where_own_patches_leave_gaps(max_patches, lowest_rate):
    scorer = fitted(images(300, grid=(2, 3)), max_patches=max_patches)
    scores = scorer(images(300, grid=(2, 3)))
    assert lowest_rate < scorer.calibration().flags(scores, 0.3).float().mean() < 0.4  # its error is 0.04


def test_copies_of_an_image_do_not_vouch_for_each_other():
    train = images(10)
    train[0][0, 0] = 1
    scorer = PatchScorer(novelty=True).fit([*enumerate(train), (0, train[0])])
    assert scorer.scores[0] == scorer.scores[-1] > 2 * scorer.scores[1:-1].max()


def test_without_novelty_a_fitted_defect_does_not_vouch_for_its_repeat():
    train = images(20)
    [repeat] = images(1)
    train[0][0, 0] = repeat[2, 3] = 1
    assert fitted(train).map_of(repeat)[2, 3] < 0.01
    assert fitted(train, novelty=False).map_of(repeat)[2, 3] > 1


def test_images_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match="three different images"):
        fitted(images(2))
    with pytest.raises(ValueError, match="the same embedding"):
        fitted([torch.ones(2, 2, 3)] * 3)
    with pytest.raises(ValueError, match="come from one image"):
        fitted([*images(1), torch.zeros(1, 1, 6), torch.zeros(1, 1, 6)], max_patches=3)


def test_faint_differences_score_like_strong_ones_scaled_down():
    train = images(6)
    faint = fitted([0.4 + 1e-4 * patches for patches in train], max_patches=None)
    torch.testing.assert_close(1e4 * faint.scores, fitted(train, max_patches=None).scores, rtol=0.01, atol=0)
