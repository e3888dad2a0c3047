"""Fitted models as one tensor of bytes, which no change of a module's dtype can round.

The bytes are an .npz archive without pickles. Its keys are the paths of the models' fields, such as
`0/baseline/calendar/table`, so the names of those fields are a stored format.
"""

import dataclasses
import functools
import io
from collections.abc import Iterator, Mapping
from typing import Any, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torch_mcde.outliers.series.model import SeriesModel


def pack(models: list[SeriesModel]) -> Tensor:
    arrays: dict[str, Any] = {}
    for number, model in enumerate(models):
        arrays.update(_arrays_of(model, str(number)))
    file = io.BytesIO()
    np.savez(file, **arrays)
    return torch.frombuffer(bytearray(file.getbuffer()), dtype=torch.uint8)


def unpack(packed: Tensor, count: int) -> list[SeriesModel]:
    with np.load(io.BytesIO(packed.cpu().numpy().tobytes()), allow_pickle=False) as archive:
        arrays = dict(archive)
    return [_built(SeriesModel, arrays, str(number)) for number in range(count)]


@functools.cache
def _fields(kind: type) -> dict[str, type]:
    """Return the fields of a dataclass or a named tuple. Any other type has none."""
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return get_type_hints(kind) if is_record else {}


def _arrays_of(value: object, path: str) -> Iterator[tuple[str, np.ndarray]]:
    kind: type = type(value)
    fields = _fields(kind)
    if not fields:
        yield path, np.asarray(value)
    for name in fields:
        yield from _arrays_of(getattr(value, name), f"{path}/{name}")


def _built(kind: type, arrays: Mapping[str, np.ndarray], path: str) -> Any:
    fields = _fields(kind)
    if fields:
        return kind(**{name: _built(field, arrays, f"{path}/{name}") for name, field in fields.items()})
    return arrays[path] if kind is np.ndarray else arrays[path].item()
