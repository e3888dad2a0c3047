"""From a `RawTable` to a `Table`. Nothing here knows where the columns came from.

A first table gets its schema in `new_schema.py`, by the guesses of `roles.py`. A later one follows that schema in
`saved_schema.py`. Both hand their columns to the builder of `features.py`.
"""

import numpy as np
import torch

from torch_mcde.tables.columns import as_text
from torch_mcde.tables.convert.features import FeatureBuilder
from torch_mcde.tables.convert.images import image_table
from torch_mcde.tables.convert.labels import choose_label, read_labels
from torch_mcde.tables.convert.new_schema import fit_schema
from torch_mcde.tables.convert.precision import precision_of_values
from torch_mcde.tables.convert.saved_schema import follow_schema
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.names import find_column
from torch_mcde.tables.phrases import name_rows
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import TableSchema
from torch_mcde.tables.table import Table


def to_table(raw: RawTable, request: Request, notes: list[str]) -> Table:
    """Turn named columns into features, ids and labels, or an array of images into their table."""
    if len(raw.rows) == 0:
        raise Refusal("the table has no rows of data.")

    schema = request.schema
    if raw.images is None:
        if schema is not None and "image" in schema:
            raise ValueError("the saved run takes images, not a table.")
        label = choose_label(raw, request, notes)
        return _feature_table(raw, label, schema, request, notes)

    if schema is not None and "image" not in schema:
        raise ValueError("the saved run takes a table, not images.")
    label = choose_label(raw, request, notes)
    labels = None
    if label:
        labels = read_labels(label, raw.columns[label], raw.rows, request.options.anomaly_value, notes)
    return image_table(raw.images, raw, labels, schema, notes)


def _feature_table(
    raw: RawTable, label: str | None, schema: TableSchema | None, request: Request, notes: list[str]
) -> Table:
    options = request.options
    builder = FeatureBuilder(raw, options, notes, fills_gaps=not request.are_readings)
    given_ids = _find_columns([*request.placing, *(options.id_column or [])], raw)
    if schema is None:
        forced = _find_columns(options.feature_column, raw)
        for name in forced:
            if name in given_ids:
                raise ValueError(f"{name} is named by both --id-column and --feature-column. Choose one.")
        schema = fit_schema(builder, label=label, given_ids=given_ids, forced=forced, numbers_only=request.are_readings)
        ids = schema["ids"]
    else:
        ids = follow_schema(builder, schema, label=label, given_ids=given_ids)
    builder.summary.leave_out(request.placing)
    notes += builder.summary.sentences()

    scored = np.ones(len(raw.rows), bool) if raw.is_frame or request.are_readings else builder.has_value
    _check_scored_rows(raw.rows, scored, notes)
    rows = raw.rows[scored]
    values = builder.matrix(scored, precision_of_values(schema, builder.features, raw.exact_precision))
    labels = None
    if label:
        labels = read_labels(label, raw.columns[label].filter(scored), rows, options.anomaly_value, notes)
    return Table(
        values=torch.from_numpy(values),
        names=builder.names,
        labels=labels,
        rows=rows.tolist(),
        ids={name: as_text(raw.columns[name]).filter(scored).to_pylist() for name in ids},
        notes=notes,
        schema=schema,
        unknown_cells=builder.unknown_cells(scored),
        unrounded=builder.unrounded(scored) if values.dtype == np.float32 else {},
    )


def _find_columns(names: list[str] | None, raw: RawTable) -> list[str]:
    """Return the columns that an option names, each once."""
    columns = [find_column(name, raw) for name in names or []]
    return list(dict.fromkeys(columns))


def _check_scored_rows(rows: np.ndarray, scored: np.ndarray, notes: list[str]) -> None:
    if not scored.any():
        raise ValueError("no row has a value in the columns that are used.")
    if not scored.all():
        notes.append(f"Not scored, as empty in every column that is used: {name_rows(rows[~scored])}.")
