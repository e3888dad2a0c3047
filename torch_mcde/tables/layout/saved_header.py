"""Where a later file's header is, by what a saved schema knows of its columns."""

import re

from torch_mcde.tables.cells import fold, is_number, to_word
from torch_mcde.tables.names import match_names, numbered_names
from torch_mcde.tables.schema import Feature, TableSchema


def has_fitted_names(cells: list[str], schema: TableSchema) -> bool:
    """Tell whether a row has the names of all the schema's features."""
    names = [feature["name"] for feature in schema["features"]]
    return len(match_names(names, cells)) == len(names)


def is_fitted_data(cells: list[str], schema: TableSchema) -> bool:
    """Tell whether a schema is of a file without a header, and a row has its kind of cell in most columns."""
    if not all(re.fullmatch(r"column \d+", feature["name"]) for feature in schema["features"]):
        return False
    by_name = dict(zip(numbered_names(len(cells)), cells, strict=True))
    fitting = [feature for feature in schema["features"] if _fits(by_name.get(feature["name"], ""), feature)]
    return len(fitting) > len(schema["features"]) / 2


def _fits(cell: str, feature: Feature) -> bool:
    if "categories" in feature:
        return fold(cell) in feature["categories"]
    return is_number(cell) or to_word(cell) in feature.get("yes_or_no", [])
