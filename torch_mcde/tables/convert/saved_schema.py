"""The features of a later table, as a saved schema prescribes them."""

import numpy as np
import pyarrow as pa

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.columns import as_text
from torch_mcde.tables.convert.features import FeatureBuilder
from torch_mcde.tables.convert.numbers import read_column, read_column_of_version_1
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.names import match_names, require_names
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.schema import SECONDS, NumberFeature, TableSchema


def follow_schema(
    builder: FeatureBuilder, schema: TableSchema, *, label: str | None, given_ids: list[str]
) -> list[str]:
    """Add the schema's features to the builder, and return the columns to copy to the scores.

    Args:
        builder: One with no features yet.
        schema: That of an earlier table.
        label: This table's label column.
        given_ids: The columns that the user wants copied, beside the schema's ids.
    """
    raw = builder.raw
    feature_names = [feature["name"] for feature in schema["features"]]
    _supply_constants(builder, schema)
    found = require_names(feature_names, raw.columns, optional=schema["ids"])
    _check_features(feature_names, found, reserved={label, *given_ids})

    saved_ids = [found[name] for name in schema["ids"] if name in found and found[name] != label]
    copied = list(dict.fromkeys(given_ids + saved_ids))
    taken = {label, *copied, *found.values()}
    extra = [name for name in raw.columns if name not in taken]
    _check_extra_columns(raw, extra, schema)

    for feature in schema["features"]:
        name = found[feature["name"]]
        if "categories" in feature:
            builder.add_categories(name, feature)
        else:
            _add_numbers(builder, name, feature, schema["version"])
    builder.summary.add("Copied to the scores but not used", *copied)
    builder.summary.add("Not used, as not in the saved run", *extra)
    return copied


def _supply_constants(builder: FeatureBuilder, schema: TableSchema) -> None:
    """A file may lack a column of text that never changed, such as a remark. It then counts as unchanged."""
    raw = builder.raw
    constants = {
        feature["name"]: feature["categories"][0]
        for feature in schema["features"]
        if "categories" in feature and len(feature["categories"]) == 1 and not raw.is_frame
    }
    for name in sorted(constants.keys() - match_names(list(constants), raw.columns).keys()):
        raw.columns[name] = pa.chunked_array([pa.repeat(constants[name], len(raw.rows))])
        builder.summary.add("Absent, and taken to be as in all fitted rows", name)


def _check_features(feature_names: list[str], found: dict[str, str], reserved: set[str | None]) -> None:
    """Refuse a table in which the user made one of the features the label or an id."""
    for name in feature_names:
        if found[name] in reserved:
            raise ValueError(f"{found[name]} is a feature of the saved run, so it cannot be a label or an id.")


def _check_extra_columns(raw: RawTable, extra: list[str], schema: TableSchema) -> None:
    """Refuse new columns in a table without names, since they may have shifted the others."""
    if not raw.has_names and any(name not in schema["unused"] for name in extra):
        raise ValueError(
            f"it has no header, and more columns than the saved run. Give --label or --id-column for: {listing(extra)}."
        )


def _add_numbers(builder: FeatureBuilder, name: str, feature: NumberFeature, version: int) -> None:
    builder.marks.recall(name, feature)
    builder.marks.check_ambiguous(name, builder.notes)
    source = builder.source(name)
    if version == 1:
        numbers = read_column_of_version_1(source, feature)
    else:
        _check_durations(source, feature)
        numbers = read_column(source, feature, builder.notes)

    if _is_another_kind(source, feature, numbers.bad):
        cells = builder.name_cells(name, numbers.bad)
        raise Refusal(f"{name} was fitted on {_kind(feature)}, but has other things in {cells}.")
    builder.add_numbers(name, feature, numbers)


def _check_durations(source: Source, feature: NumberFeature) -> None:
    if pa.types.is_duration(source.column.type) and feature.get("unit") != SECONDS:
        raise Refusal(f"{source.name} was fitted on {_kind(feature)}, but has durations. Convert them to the same.")


def _kind(feature: NumberFeature) -> str:
    if "yes_or_no" in feature:
        return "yes and no"
    if "clock" in feature:
        return f"durations with {listing(feature['clock'])} fields"
    if "unit" in feature:
        return f"numbers in {feature['unit']}"
    return "plain numbers"


def _is_another_kind(source: Source, feature: NumberFeature, bad: np.ndarray) -> bool:
    """A column holds something else than it did if most of its cells are bad, the fitted placeholders aside.

    A single bad cell shows that only if it has digits, as another unit or a date does. A word may be a sensor's error.
    """
    if not bad.any():
        return False
    placeholders = feature.get("placeholders", [])
    texts = as_text(source.column.filter(bad)).to_pylist()
    unexpected = [text for text in texts if to_word(text) not in placeholders]
    if len(unexpected) == 1 and not any(character.isdigit() for character in unexpected[0]):
        return False
    return len(unexpected) > len(bad) / 2
