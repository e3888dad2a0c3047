"""The data of the table and the gallery of rows."""

from typing import Any

import numpy as np

from torch_mcde.report.details import Details, ListedRow, Neighbor
from torch_mcde.report.findings import Findings
from torch_mcde.report.html.packing import picture_url, plotted_times
from torch_mcde.report.html.wording import score
from torch_mcde.report.timeline import Timeline

# These bound the page's size.
_ID_COLUMNS = 6
_ID_CHARACTERS = 1_500_000  # of all the listed rows together; in a run on text, the first id is the text
_CELL_LENGTH = 200


def listing_data(findings: Findings, details: Details) -> dict[str, Any]:
    """Return the listed rows. Their ids and cells name their columns by position."""
    id_names = list(details.rows[0].ids)
    columns = [column.name for column in details.columns if column.is_scored]
    positions = {name: position for position, name in enumerate(columns)}
    scores = findings.scores[[row.place for row in details.rows]]
    ranks = len(findings.scores) - np.searchsorted(np.sort(findings.scores), scores, side="right") + 1
    timeline = findings.timeline
    lengths = [len(text) for row in details.rows for text in list(row.ids.values())[:_ID_COLUMNS]]
    id_length = _longest_affordable(lengths)
    return {
        "idColumns": id_names[:_ID_COLUMNS],
        "timeColumns": [] if timeline is None else _time_columns(timeline, id_names),
        "times": {} if timeline is None else _times(timeline, details),
        "moreIdColumns": len(id_names[_ID_COLUMNS:]),
        "cutIdsAt": id_length if id_length < max(lengths, default=0) else None,
        "columns": columns if any(row.cells for row in details.rows) else [],
        "rows": [
            _row(row, details, positions, id_length) | {"score": score(value), "rank": rank}
            for row, value, rank in zip(details.rows, scores.tolist(), ranks.tolist(), strict=True)
        ],
        "images": {place: picture_url(pixels) for place, pixels in details.images.items()},
        "overlays": {place: picture_url(pixels) for place, pixels in details.overlays.items()},
    }


def _longest_affordable(lengths: list[int]) -> int:
    """Return the length to cut texts at, so that together they have at most `_ID_CHARACTERS`."""
    left = _ID_CHARACTERS
    for shorter, length in enumerate(sorted(lengths)):
        share = left // (len(lengths) - shorter)
        if length > share:
            return share
        left -= length
    return _ID_CHARACTERS


def _time_columns(timeline: Timeline, id_names: list[str]) -> list[str]:
    """Return the name of the time's column, or those of a date's and a clock's, which the timeline has joined."""
    if timeline.time_column in id_names:
        return [timeline.time_column]
    return timeline.time_column.split(" and ")


def _times(timeline: Timeline, details: Details) -> dict[int, float]:
    """Return the listed readings' times by place, to sort by. As texts, 01/02 would come before 31/01."""
    times = np.empty(len(details.row_numbers))
    for series in timeline.series:
        times[series.places] = plotted_times(series.times)
    return {row.place: float(times[row.place]) for row in details.rows}


def _row(row: ListedRow, details: Details, positions: dict[str, int], id_length: int) -> dict[str, Any]:
    ids = list(row.ids.values())[:_ID_COLUMNS]
    cells = [  # as lists, since their keys would outweigh them; `readCell` in row.js names the parts
        [positions[cell.column], _cell(cell.value), cell.number, _cell(cell.expected), round(cell.share, 6)]
        for cell in row.cells
    ]
    return {
        "place": row.place,
        "row": row.row,
        "ids": [_cell(text, id_length) for text in ids],
        "pValue": f"{row.p_value:.3g}",
        "isAnomaly": None if details.labels is None else bool(details.labels[row.place]),
        "firstLevel": int(details.alarm_levels.first[row.place]),
        "cells": cells,
        "neighbors": [_neighbor(neighbor) for neighbor in row.neighbors],
    }


def _neighbor(neighbor: Neighbor) -> dict[str, Any]:
    return {
        "place": neighbor.place,
        "row": neighbor.row,
        "name": None if neighbor.name is None else _cell(neighbor.name),
        "values": [_cell(value) for value in neighbor.values],
    }


def _cell(text: str, length: int = _CELL_LENGTH) -> str:
    """Return a text, or both its ends if it is too long."""
    end = length // 2
    return text if len(text) <= length else f"{text[: length - end - 1]}…{text[-end:]}"
