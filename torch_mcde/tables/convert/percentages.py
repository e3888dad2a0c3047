"""Columns in which only some numbers have a percent sign, or which have lost or gained it since the fit."""

import numpy as np

from torch_mcde.tables.columns import ParsedNumbers, typical_size
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.schema import PERCENT, NumberFeature

# The bare numbers' size over the percentages' is near 1 if they are fractions, and near 100 if they are points.
_FRACTIONS_UP_TO = 5
_POINTS_FROM = 20


def on_one_scale(source: Source, feature: NumberFeature, parsed: ParsedNumbers, notes: list[str]) -> np.ndarray:
    """Return a column's values, all as fractions if the feature is in percent, and else all like its bare numbers."""
    values = parsed.values
    in_percent = feature.get("unit") == PERCENT
    is_odd = ~parsed.percent if in_percent else parsed.percent
    odd_size = typical_size(values[is_odd]) if is_odd.any() else 0
    if odd_size == 0:
        return values

    usual_size = feature.get("size") or typical_size(values[~is_odd])
    first = int((is_odd & (np.abs(values) > 0)).argmax())
    example = str(source.column[first])
    if in_percent:
        are_points = _bare_are_points(source, example, bare_size=odd_size, percent_size=usual_size)
    else:
        are_points = _bare_are_points(source, example, bare_size=usual_size, percent_size=odd_size)
    if not are_points:
        return values

    notes.append(f"{source.name}: a bare 5 was taken to equal 5%. If that is wrong, give --bare-percent fractions.")
    return np.where(is_odd, values / 100 if in_percent else values * 100, values)


def _bare_are_points(source: Source, example: str, *, bare_size: float, percent_size: float) -> bool:
    """Tell whether 5% is written as 5 among the bare numbers, or as 0.05. Refuse sizes that fit neither well."""
    if source.bare_percent:
        return source.bare_percent == "points"
    if bare_size <= _FRACTIONS_UP_TO * percent_size or percent_size == 0:
        return False
    if bare_size >= _POINTS_FROM * percent_size:
        return True
    raise Refusal(
        f"{source.name} has numbers with and without a percent sign, here or when it was fitted, such as {example!r}.",
        in_file="Give --bare-percent points if 5 means 5%, or --bare-percent fractions if 0.05 does.",
        in_frame="Write them all in one way.",
    )
