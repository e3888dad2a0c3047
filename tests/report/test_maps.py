"""Overlays and pixel AUROC."""

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import roc_auc_score

from torch_mcde.report.overlays import Overlays
from torch_mcde.report.pixel_auroc import pixel_auroc


def test_pixel_auroc_is_that_of_all_pixels():
    maps = [torch.rand(4, 6), torch.rand(5, 2)]
    sizes = [(40, 50), (33, 21)]
    pixels = [
        torch.nn.functional.interpolate(patch_scores[None, None], size, mode="bilinear")[0, 0]
        for patch_scores, size in zip(maps, sizes, strict=True)
    ]
    masks = [(scores + torch.rand_like(scores) > 1.3).numpy() for scores in pixels]
    expected = roc_auc_score(np.concatenate(masks, axis=None), np.concatenate(pixels, axis=None))
    arrays = [patch_scores.numpy() for patch_scores in maps]
    assert pixel_auroc(arrays, masks) == pytest.approx(expected, abs=1e-4)
    assert pixel_auroc(arrays, [np.zeros(size, bool) for size in sizes]) is None


def test_an_overlay_is_red_on_the_defect_and_untouched_elsewhere():
    patch_scores = np.full((4, 8), 0.3)
    patch_scores[2, 5] = 0.9
    overlay = np.asarray(Overlays(usual=0.4, alarming=0.6).draw(Image.new("RGB", (80, 40), "grey"), patch_scores))
    red, green, _ = overlay[25, 55].tolist()
    assert red > green + 100
    assert (overlay[:, :40] == 128).all()
