"""Data frames of numbers, for whatever has no meaning for categories or gaps."""

from torch_mcde.inputs import Data, is_frame


def numbers_by_name(data: Data, names: list[str] | None = None, *, allows_gaps: bool = False) -> tuple[Data, list[str]]:
    """Return a data frame's numbers and its columns' names, in the order of ``names`` if there are any.

    Anything else comes back as it is, without names. Only a frame loads the reader.
    """
    if is_named_row(data, names or []):
        values, names = numbers_by_name(as_frame(data), names, allows_gaps=allows_gaps)
        return values[0], names
    if not is_frame(data):
        return data, []
    from torch_mcde.tables.frames import read_numbers

    if are_positions(names or []) and not set(names or []) <= set(map(str, data.columns)):
        names = None
    values, names = read_numbers(data, names or None, allows_gaps=allows_gaps)
    return values.numpy(), names  # an array goes to the module's device, where a tensor would keep its own


def are_positions(names: list[str]) -> bool:
    """Say whether these are the 0, 1, 2 and so on that pandas gives to columns without names."""
    return bool(names) and names == [str(position) for position in range(len(names))]


def is_named_row(data: Data, names: list[str]) -> bool:
    """Say whether this is a pandas Series that is one row of these columns."""
    is_series = hasattr(data, "to_frame") and hasattr(data, "index")
    return is_series and len(names) > 1 and set(names) <= set(map(str, data.index))


def as_frame(row: Data) -> Data:
    """Return a pandas Series as a frame of one row."""
    return row.to_frame().T.infer_objects()
