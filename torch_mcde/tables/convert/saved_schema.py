"""The features of a later table, as a saved schema prescribes them."""

import numpy as np

from torch_mcde.tables.columns import parse_numbers
from torch_mcde.tables.convert.features import FeatureBuilder
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.names import require_names
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.schema import NumberFeature, TableSchema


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
            _add_numbers(builder, name, feature)
    builder.summary.add("Copied to the scores but not used", *copied)
    builder.summary.add("Not used, as not in the saved run", *extra)
    return copied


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


def _add_numbers(builder: FeatureBuilder, name: str, feature: NumberFeature) -> None:
    numbers = parse_numbers(builder.raw.columns[name], builder.marks.of(name), feature.get("unit", ""))
    builder.marks.check_ambiguous(name, builder.notes)
    if _is_another_kind(numbers.bad):
        kind = f"numbers in {feature['unit']}" if "unit" in feature else "plain numbers"
        cells = builder.name_cells(name, numbers.bad)
        raise Refusal(f"{name} was fitted on {kind}, but has other things in {cells}.")
    builder.add_numbers(name, feature, numbers)


def _is_another_kind(bad: np.ndarray) -> bool:
    """A column holds something else than it did if most of its cells are bad, and more than one."""
    count = int(bad.sum())
    return count > 1 and count > len(bad) / 2
