"""The data of the alarm rate's control."""

from typing import Any

import numpy as np

from torch_mcde.report.details import Details
from torch_mcde.report.html.wording import percent, score


def levels_data(details: Details) -> list[dict[str, Any]]:
    """Return the rate, the threshold and the counts of each level."""
    levels = details.alarm_levels
    flagged = levels.counts().tolist()
    caught = None if details.labels is None else levels.counts(details.labels).tolist()
    return [
        {
            "rate": np.format_float_positional(rate),  # as `--alarm-rate` takes it
            "percent": percent(rate),
            "threshold": threshold,
            "thresholdText": "none" if threshold is None else score(threshold),
            "flagged": flagged[level],
            "caught": None if caught is None else caught[level],
            "falseAlarms": None if caught is None else flagged[level] - caught[level],
        }
        for level, (rate, threshold) in enumerate(zip(levels.rates, levels.thresholds, strict=True))
    ]
