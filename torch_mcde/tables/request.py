"""What the caller asks of one reading."""

from dataclasses import dataclass

from torch_mcde.tables.schema import Schema
from torch_mcde.tables.table import ReadOptions


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `read_table`, but for the path.

    Attributes:
        label: The label column, as the user spelled it.
        schema: The saved schema to follow, or None to guess the columns' roles.
        options: What overrules the guesses.
        are_readings: For readings over time, every row is kept, and only numbers are features.
        placing: Their columns of the time and the series, which are copied like ids.
    """

    label: str | None
    schema: Schema | None
    options: ReadOptions
    are_readings: bool = False
    placing: tuple[str, ...] = ()
