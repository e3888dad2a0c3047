"""The range of the scores' histogram, which the picture and the page share."""

import math

import numpy as np

BINS = 50
MANY_ROWS = 200  # above this, counts get a log scale and markers shrink

_BULK_SHARE = 0.98  # of the scores, which the histogram always shows in their own bars
_TAIL_LENGTH = 3  # how far it goes on beyond those and the threshold, in multiples of their range
_WILD = 1000  # times the range up to the threshold; a score that far beyond it is no part of the bulk
_NARROWEST_RANGE = 1e-6  # as a share of the scores' size; a narrower one cannot be cut into bars


def histogram_edges(shown: np.ndarray) -> np.ndarray:
    """Return the edges of the bars. Scores that are all alike, however large, get a range around them."""
    lowest = float(shown.min())
    highest = float(shown.max())
    size = max(abs(lowest), abs(highest), 1)
    margin = size / 2 if highest - lowest < _NARROWEST_RANGE * size else 0
    return np.linspace(lowest - margin, highest + margin, BINS + 1)


def histogram_limit(scores: np.ndarray, threshold: float | None) -> float:
    """Return the score at which the histogram ends, so that one wild score does not squeeze the rest."""
    rising = np.sort(scores)
    if threshold is not None and threshold > rising[0]:
        rising = rising[rising <= threshold + _WILD * (threshold - rising[0])]
    median = rising[len(rising) // 2]
    bulk_end = rising[int(_BULK_SHARE * (len(rising) - 1))]
    if threshold is not None:
        bulk_end = max(bulk_end, threshold)
    if bulk_end <= median:  # the scores are mostly equal, so only the wild ones have a range
        return math.inf
    return bulk_end + _TAIL_LENGTH * (bulk_end - rising[0])
