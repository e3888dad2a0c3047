"""Data frames of numbers, for whatever has no meaning for categories or gaps."""

from torch_mcde.inputs import Data, is_frame


def numbers_by_name(data: Data, names: list[str] | None = None) -> tuple[Data, list[str]]:
    """Return a data frame's numbers and its columns' names, in the order of ``names`` if there are any.

    Anything else comes back as it is, without names. Only a frame loads the reader.
    """
    if not is_frame(data):
        return data, []
    from torch_mcde.tables.frames import read_numbers

    values, names = read_numbers(data, names or None)
    return values.numpy(), names  # an array goes to the module's device, where a tensor would keep its own
