"""How well scores rank labelled anomalies."""

from torch import Tensor
from torchmetrics.functional.classification import binary_auroc, binary_average_precision, binary_roc

_LABELS_IN_MESSAGE = 10


def are_anomaly_labels(labels: Tensor) -> bool:
    """Say whether each label is 1, for an anomaly, or 0."""
    return bool(((labels == 0) | (labels == 1)).all())


def ranking_metrics(scores: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Return `auroc` and `average_precision`, or nothing unless the labels hold both classes."""
    if not are_anomaly_labels(labels):
        found = labels.unique()[:_LABELS_IN_MESSAGE].tolist()
        raise ValueError(f"Labels must be 1 for an anomaly and 0 otherwise, not {found}.")
    if labels.all() or not labels.any():
        return {}
    ranks = _ranks(scores)
    return {
        "auroc": binary_auroc(ranks, labels.cpu().long()),
        "average_precision": binary_average_precision(ranks, labels.cpu().long()),
    }


def roc_curve(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the false and the true positive rate at each threshold, from the highest down."""
    false_positive_rate, true_positive_rate, _ = binary_roc(_ranks(scores), labels.cpu().long())
    return false_positive_rate, true_positive_rate


def _ranks(scores: Tensor) -> Tensor:
    """Map scores into [0, 1) in order. torchmetrics would use a sigmoid, which ties the large ones."""
    _, ranks = scores.cpu().unique(return_inverse=True)
    return ranks.double() / len(scores)
