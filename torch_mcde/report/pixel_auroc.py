"""How well maps rank the pixels of defects above the others."""

from collections.abc import Iterable, Sequence

import numpy as np
from sklearn.metrics import roc_auc_score

from torch_mcde.report.overlays import enlarged

_BINS = 2**16  # pixels are counted by their scores, since all of them would not fit into memory


def pixel_auroc(maps: Sequence[np.ndarray], masks: Iterable[np.ndarray]) -> float | None:
    """Return the AUROC over the pixels of all images, or None unless some are on a defect and some are not.

    Args:
        maps: The `(h, w)` scores of each image's patches.
        masks: Each image's `(H, W)` booleans, True on a defect.
    """
    lowest = min(float(patch_scores.min()) for patch_scores in maps)
    highest = max(float(patch_scores.max()) for patch_scores in maps)
    scale = (_BINS - 1) / (highest - lowest) if highest > lowest else 0.0

    sound = np.zeros(_BINS)
    defective = np.zeros(_BINS)
    for patch_scores, mask in zip(maps, masks, strict=True):
        height, width = mask.shape
        bins = enlarged((patch_scores - lowest) * scale, (height, width)).astype(np.int32).clip(0, _BINS - 1)
        sound += np.bincount(bins[~mask], minlength=_BINS)
        defective += np.bincount(bins[mask], minlength=_BINS)
    if not sound.any() or not defective.any():
        return None
    labels = np.repeat([0, 1], _BINS)
    scores = np.tile(np.arange(_BINS), 2)
    return float(roc_auc_score(labels, scores, sample_weight=np.concatenate([sound, defective])))
