"""How well scores rank labelled anomalies."""

from torch import Tensor
from torchmetrics.functional.classification import binary_auroc, binary_average_precision


def ranks(scores: Tensor) -> Tensor:
    """Map scores into [0, 1) in order. torchmetrics would use a sigmoid, which ties the large ones."""
    return scores.unique(return_inverse=True)[1].double() / len(scores)


def metrics(scores: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Return AUROC and average precision, or nothing unless the labels hold both classes."""
    if not ((labels == 0) | (labels == 1)).all():
        raise ValueError(f"Labels must be 1 for an anomaly and 0 otherwise, not {labels.unique()[:10].tolist()}.")
    if labels.all() or not labels.any():
        return {}
    pair = ranks(scores), labels.long()
    return {"auroc": binary_auroc(*pair), "average_precision": binary_average_precision(*pair)}
