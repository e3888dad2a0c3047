"""Which readings of a long series the page holds."""

import math

import numpy as np


def thinned(curves: np.ndarray, scores: np.ndarray, contexts: list[slice], budget: int) -> np.ndarray:
    """Return the rising indices of about `budget` readings at most, or of all if they are no more.

    A third are those with the highest scores, and a third those around the events. The rest keep the outline: the
    lowest and the highest of each curve in each of some equal stretches, so that no spike is lost.

    Args:
        curves: `(T, C)`, with NaN for a missing cell.
        scores: `(T,)`.
        contexts: The readings around each event, the highest event first.
        budget: A number of readings.
    """
    length = len(scores)
    if length <= budget:
        return np.arange(length)
    third = max(budget // 3, 1)
    highest = np.argpartition(scores, -third)[-third:]
    around_events = _first_contexts(contexts, third)
    outline = _extremes(np.column_stack([curves, scores]), third)
    return np.unique(np.concatenate([[0, length - 1], highest, *around_events, outline]))


def _first_contexts(contexts: list[slice], budget: int) -> list[np.ndarray]:
    """Return the indices of each context that still fits."""
    kept = []
    for context in contexts:
        size = context.stop - context.start
        if size <= budget:
            kept.append(np.arange(context.start, context.stop))
            budget -= size
    return kept


def _extremes(curves: np.ndarray, budget: int) -> np.ndarray:
    length, width = curves.shape
    stretch_length = math.ceil(length / max(budget // (2 * width), 1))
    starts = np.arange(0, length, stretch_length)
    padded = np.pad(curves, [(0, -length % stretch_length), (0, 0)], mode="edge")  # a tie goes to the earlier one
    stretches = padded.reshape(len(starts), stretch_length, width)
    is_missing = np.isnan(stretches)
    lowest = np.where(is_missing, np.inf, stretches).argmin(1)
    highest = np.where(is_missing, -np.inf, stretches).argmax(1)
    return (starts[:, None] + np.hstack([lowest, highest])).ravel()
