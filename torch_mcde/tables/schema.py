"""The record of how a table became features, by which another table gets the same ones.

Checkpoints hold schemas and are read with `weights_only=True`, so a schema is plain data: dicts, lists, strings
and numbers. The keys are a stored format. Version 1 has no optional key but `unit`.
"""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NotRequired, TypedDict, final

from torch_mcde.tables.cells import is_currency

SCHEMA_VERSION = 2

MISSING = "(missing)"  # how a gap is shown
PERCENT = "%"  # a unit whose values are fractions: 0.05 for 5%
SECONDS = "s"  # the unit of a typed duration

SHOWN_DIGITS = 5  # of an estimate
_TYPED_DIGITS = 12  # a number this short, but for the last bits, was typed so
_GROUPED_FROM = 10_000
_PLAIN_POWERS = range(-4, 16)  # of ten; other numbers get an exponent

Precision = Literal["float32", "float64"]
PixelRanges = dict[str, list[float]]  # black and white, by Pillow's name for a mode of more than 8 bits


@final
class NumberFeature(TypedDict):
    """A column of numbers, which gives one feature."""

    name: str
    fill: float  # the median, which stands in for missing cells
    fill_is_common: NotRequired[bool]  # so many real cells hold it that it marks no gap
    unit: NotRequired[str]  # such as "kg", "$" or "%"; a cell with another unit is no number
    size: NotRequired[float]  # the typical magnitude, against which another notation is judged
    decimal: NotRequired[str]  # the decimal mark, where the table or the user showed one
    yes_or_no: NotRequired[list[str]]  # the words that counted as 1 and 0
    abbreviated: NotRequired[bool]  # 1.2k is 1200
    clock: NotRequired[list[int]]  # the numbers of fields in durations such as 1:05
    placeholders: NotRequired[list[str]]  # words such as "pending", which stood for missing cells


@final
class CategoryFeature(TypedDict):
    """A column of categories, which gives a 0/1 feature for each."""

    name: str
    categories: list[str]  # sorted, in the form in which they are compared; "" stands for a missing cell
    spellings: NotRequired[list[str]]  # the same, as the table wrote them


Feature = NumberFeature | CategoryFeature


@final
class TableSchema(TypedDict):
    """The roles of a table's columns."""

    version: int
    features: list[Feature]
    ids: list[str]  # the columns that are copied to the scores: ids, then dates and other text
    unused: list[str]  # the label and the empty columns
    dtype: Precision
    exact: NotRequired[bool]  # fitted on a data frame of numbers alone, so float64 is never rounded


@final
class ImageSchema(TypedDict):
    """The shape of a set of images."""

    version: int
    image: list[int]  # channels, height, width
    ranges: NotRequired[PixelRanges]


Schema = TableSchema | ImageSchema


@dataclass(frozen=True, kw_only=True)
class FeatureColumn:
    """A column of the user's table, and the features that it became.

    Attributes:
        name: The column's name.
        start: Its first feature in a table's `values`.
        stop: The one after its last.
        categories: One for each of those features, as the user spelled it. None for a column of numbers.
        unit: That of its numbers, often empty.
        yes_or_no: Whether its numbers stand for these words.
        is_clock: Whether its numbers were written like 1:05.
    """

    name: str
    start: int
    stop: int
    categories: list[str] | None = None
    unit: str = ""
    yes_or_no: bool = False
    is_clock: bool = False

    def show(self, value: float, digits: int | None = SHOWN_DIGITS) -> str:
        """Write one of the column's numbers in the user's units, with so many significant digits or else with all.

        Examples:
            >>> FeatureColumn(name="share", start=0, stop=1, unit="%").show(0.05)
            '5%'
            >>> price = FeatureColumn(name="price", start=0, stop=1, unit="$")
            >>> price.show(-123456.7), price.show(-123456.7, digits=None)
            ('-$123,457', '-$123,456.7')
        """
        if self.yes_or_no:
            return "yes" if round(value) >= 1 else "no"
        if not math.isfinite(value):
            return str(value)
        if self.is_clock:
            return _clock(_rounded(max(value, 0), digits))
        if self.unit == PERCENT:
            return f"{_written(_rounded(value, digits, power=2))}%"
        number = _rounded(value, digits)
        if is_currency(self.unit):
            sign = "-" if value < 0 else ""
            return f"{sign}{self.unit}{_written(abs(number))}"
        return f"{_written(number)} {self.unit}".rstrip()


def as_typed(value: float) -> str:
    """Return the shortest text of a number, without the noise of float32 or of a conversion such as 1.1k to 1100."""
    exact = float(value)
    short = f"{exact:.{_TYPED_DIGITS}g}"
    if exact.is_integer() and abs(exact) < 2**53:
        return repr(exact)
    return short if abs(float(short) - exact) <= 2 * math.ulp(exact) else str(value)


def _rounded(value: float, digits: int | None, power: int = 0) -> Decimal:
    """Return the value times a power of ten. No digit before the decimal point is rounded away."""
    number = Decimal(as_typed(value)).scaleb(power)
    if digits is not None:
        whole_digits = number.adjusted() + 1 if number.adjusted() in _PLAIN_POWERS else 0
        number = Decimal(f"{number:.{max(digits, whole_digits)}g}")
    return number.normalize()


def _written(number: Decimal) -> str:
    if number.adjusted() not in _PLAIN_POWERS:
        return repr(float(number))
    return f"{number:z,f}" if abs(number) >= _GROUPED_FROM else f"{number:zf}"


def _clock(value: Decimal) -> str:
    """Return 1:05 for 65, and 2:10:30 for 7830."""
    minutes, seconds = divmod(int(value), 60)
    hours, minutes = divmod(minutes, 60)
    last = f"{seconds:02}" + f"{value - int(value):zf}".removeprefix("0")
    if hours:
        return f"{hours}:{minutes:02}:{last}"
    return f"{minutes}:{last}"


def feature_columns(schema: Schema) -> list[FeatureColumn]:
    """Return the columns that a table's features came from, in order. Images have none."""
    if "image" in schema:
        return []
    columns = []
    start = 0
    for feature in schema["features"]:
        column = _feature_column(feature, start)
        columns.append(column)
        start = column.stop
    return columns


def _feature_column(feature: Feature, start: int) -> FeatureColumn:
    if "categories" in feature:
        spellings = feature.get("spellings") or [category or MISSING for category in feature["categories"]]
        return FeatureColumn(name=feature["name"], start=start, stop=start + len(spellings), categories=list(spellings))
    return FeatureColumn(
        name=feature["name"],
        start=start,
        stop=start + 1,
        unit=feature.get("unit", ""),
        yes_or_no="yes_or_no" in feature,
        is_clock="clock" in feature,
    )


def check_version(schema: Schema) -> None:
    """Refuse a schema that a later release wrote."""
    if schema["version"] > SCHEMA_VERSION:
        raise ValueError(f"The saved columns have format version {schema['version']}. Upgrade torch-mcde to use them.")
