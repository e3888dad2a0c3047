"""From a table, its scores and their explanations to `Details`. Every kind of run comes through here."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from torch_mcde.lightning.pipelines import Outcome
from torch_mcde.outliers.base import Ranking, Scores
from torch_mcde.outliers.explanations import Explanation
from torch_mcde.report.details import AlarmLevels, Cell, ColumnUse, Details, ListedRow, Neighbor
from torch_mcde.report.reasons import expected_value, own_number, own_value
from torch_mcde.tables import Table
from torch_mcde.tables.schema import FeatureColumn, as_typed, feature_columns

LISTED_ROWS = 500  # the highest, and then up to half as many labelled anomalies
LISTED_IMAGES = 48
LISTED_COLUMNS = 20  # of a row, the oddest
_LISTED_SMALL_IMAGES = 100
_SMALL_IMAGE_SIDE = 64
_NEIGHBORS = 3

_RATE_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)  # within each power of ten
_RATE_EXPONENTS = range(-6, 0)
_HIGHEST_RATE = 0.5


# Other alarm rates


def alarm_levels(ranking: Ranking, alarm_rate: float) -> AlarmLevels:
    """Ask the calibration what it flags at the run's alarm rate, and at round ones on both sides of it."""
    rates = rates_around(alarm_rate, len(ranking.calibration))
    thresholds: list[float | None] = []
    first = np.full(len(ranking.scores), len(rates), np.int16)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No new row can be flagged")  # such a level has no threshold
        for rate in rates:
            threshold = ranking.threshold(rate)
            thresholds.append(threshold if math.isfinite(threshold) else None)
            first -= ranking.flags(rate).cpu().numpy()  # a row that is flagged stays so at every higher rate
    return AlarmLevels(rates=rates, thresholds=thresholds, first=first, are_fitted_rows=ranking.in_sample)


def rates_around(alarm_rate: float, calibration_rows: int) -> list[float]:
    """Return the run's rate, and the round ones up to a half for which the calibration rows are enough."""
    round_rates = [float(f"{step}e{exponent}") for exponent in _RATE_EXPONENTS for step in _RATE_STEPS]  # as if typed
    usable = [rate for rate in round_rates if 1 / (calibration_rows + 1) <= rate <= _HIGHEST_RATE]
    return sorted({alarm_rate, *usable})


# The rows


def listed_count(table: Table) -> int:
    """Return how many of the highest rows to list, so that the page stays small."""
    if table.values.ndim != 4:
        return LISTED_ROWS
    is_small = max(table.values.shape[2:]) <= _SMALL_IMAGE_SIDE
    return _LISTED_SMALL_IMAGES if is_small else LISTED_IMAGES


def listed_places(table: Table, result: Scores, count: int = LISTED_ROWS) -> list[int]:
    """Return the places of the `count` highest rows, and of some labelled anomalies below them, the missed first."""
    falling = result["score"].argsort(descending=True, stable=True)
    if table.labels is None:
        return falling[:count].tolist()
    lower = falling[count:]
    anomalies = lower[table.labels[lower] == 1]
    missed_first = result["anomaly"][anomalies].int().argsort(stable=True)
    chosen = missed_first[: count // 2].sort().values
    return falling[:count].tolist() + anomalies[chosen].tolist()


def details_of(
    outcome: Outcome,
    table: Table,
    places: list[int],
    explanations: Sequence[Explanation] | None,
    stored: Table | None = None,
) -> Details:
    """Return the details of a run, without pictures.

    Args:
        outcome: What the detector made of the rows.
        table: Those rows.
        places: Those of the rows to list.
        explanations: One for each of those, or None if nothing is known but their scores.
        stored: The rows that the explanations' neighbours are places in, unless they are those of `table`.
    """
    result = outcome.result
    features = [] if table.schema is None else feature_columns(table.schema)
    columns = {column.name: column for column in features}
    flagged = result["anomaly"].numpy()
    rows = []
    for place, why in zip(places, explanations or [Explanation([], [], [])] * len(places), strict=True):
        named = [columns[name] for name, _ in why.columns[:LISTED_COLUMNS]]
        if stored is None:
            others = [other for other in why.neighbors if other != place and not flagged[other]]
            neighbors = [_neighbor(table, other, named) for other in others[:_NEIGHBORS]]
        else:
            neighbors = [_stored_neighbor(stored, other, named) for other in why.neighbors[:_NEIGHBORS]]
        row = ListedRow(
            place=place,
            row=table.rows[place],
            ids={name: cells[place] for name, cells in table.ids.items()},
            p_value=float(result["p_value"][place]),
            cells=_cells(table, place, named, why),
            neighbors=neighbors,
        )
        rows.append(row)

    return Details(
        alarm_levels=alarm_levels(outcome.ranking, outcome.alarm_rate),
        row_numbers=np.array(table.rows),
        labels=None if table.labels is None else table.labels.numpy() == 1,
        columns=_column_uses(table, features, are_fitted_rows=outcome.are_fitted_rows),
        rows=rows,
    )


def _cells(table: Table, place: int, columns: list[FeatureColumn], why: Explanation) -> list[Cell]:
    values = table.values[place].numpy()
    cells = []
    for column, (_, share), expected in zip(columns, why.columns, why.expected, strict=False):
        is_number = column.categories is None and place not in table.unknown_cells.get(column.name, {})
        cell = Cell(
            column=column.name,
            value=own_value(column, table, place, values),
            number=float(as_typed(own_number(column, table, place, values))) if is_number else None,
            expected=expected_value(column, table, place, values, expected),
            share=share,
        )
        cells.append(cell)
    return cells


def _neighbor(table: Table, place: int, columns: list[FeatureColumn]) -> Neighbor:
    names = next(iter(table.ids.values()), None)
    name = None if names is None else names[place]
    return Neighbor(place=place, row=table.rows[place], name=name, values=_values(table, place, columns))


def _stored_neighbor(stored: Table, place: int, columns: list[FeatureColumn]) -> Neighbor:
    return Neighbor(place=None, row=None, name=None, values=_values(stored, place, columns))


def _values(table: Table, place: int, columns: list[FeatureColumn]) -> list[str]:
    values = table.values[place].numpy()
    return [own_value(column, table, place, values) for column in columns]


# The columns


def _column_uses(table: Table, features: list[FeatureColumn], *, are_fitted_rows: bool) -> list[ColumnUse]:
    if table.schema is None or "image" in table.schema:
        return []
    scored = [_scored_column(column, table) for column in features]
    copied = [ColumnUse(name=name, use="Not scored, but copied to the results") for name in table.ids]
    if not are_fitted_rows:  # the schema's unused columns are the fitted file's, and the notes name this one's
        return [*scored, *copied]
    unused = [ColumnUse(name=name, use="Not scored: the label, or empty") for name in table.schema["unused"]]
    return [*scored, *copied, *unused]


def _scored_column(column: FeatureColumn, table: Table) -> ColumnUse:
    unknown = len(table.unknown_cells.get(column.name, {}))
    if column.categories is None:
        return ColumnUse(name=column.name, use=_kind_of_numbers(column), is_scored=True, gaps=unknown)
    use = f"Categories ({len(column.categories):,})"
    if unknown:
        use += f", and cells in none of them ({unknown:,})"
    return ColumnUse(name=column.name, use=use, is_scored=True)


def _kind_of_numbers(column: FeatureColumn) -> str:
    if column.yes_or_no:
        return "Yes or no"
    if column.is_clock:
        return "Durations"
    return f"Numbers in {column.unit}" if column.unit else "Numbers"
