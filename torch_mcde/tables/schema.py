"""The record of how a table became features, by which another table gets the same ones.

Checkpoints hold schemas and are read with `weights_only=True`, so a schema is plain data: dicts, lists, strings
and numbers. The keys are a stored format.
"""

from typing import Literal, NotRequired, TypedDict, final

SCHEMA_VERSION = 1

Precision = Literal["float32", "float64"]


@final
class NumberFeature(TypedDict):
    """A column of numbers, which gives one feature."""

    name: str
    fill: float  # the median, which stands in for missing cells
    unit: NotRequired[str]  # such as "kg" or "$"; a cell with another unit is no number


@final
class CategoryFeature(TypedDict):
    """A column of categories, which gives a 0/1 feature for each."""

    name: str
    categories: list[str]  # sorted, as `cells.to_word` spells them; "" stands for a missing cell


Feature = NumberFeature | CategoryFeature


@final
class TableSchema(TypedDict):
    """The roles of a table's columns."""

    version: int
    features: list[Feature]
    ids: list[str]  # the columns that are copied to the scores: ids, then dates and other text
    unused: list[str]  # the label and the empty columns
    dtype: Precision


@final
class ImageSchema(TypedDict):
    """The shape of a set of images."""

    version: int
    image: list[int]  # channels, height, width


Schema = TableSchema | ImageSchema


def check_version(schema: Schema) -> None:
    """Refuse a schema that a later release wrote."""
    if schema["version"] > SCHEMA_VERSION:
        raise ValueError(f"The saved columns have format version {schema['version']}. Upgrade torch-mcde to use them.")
