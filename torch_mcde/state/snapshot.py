"""Tells whether tensors have changed, at a cost that does not grow with their size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_WATCHED_ROWS = 4


class Snapshot:
    """A record of some tensors as they are now.

    PyTorch counts the in-place operations on each tensor, so its identity, its address and that counter tell of
    nearly every change. A write through ``.data`` or NumPy passes the counter by. To notice those that replace a
    tensor's whole content, as averaging weights by hand does, a few of its rows are compared too.

    All rows are compared for a tensor that is being trained, since some optimisers write through ``.data``, and
    for one that was made in inference mode, which has no counter.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors = tensors  # while they live, no other tensor can get their identity
        self._marks = [_marks(tensor) for tensor in tensors]
        self._views = [_watched_rows(tensor) for tensor in tensors]
        self._values = [view.clone() for view in self._views]

    def counts_no_change(self) -> bool:
        """Say whether the recorded tensors' own marks are as they were. It reads no values, so tracing allows it."""
        return [_marks(tensor) for tensor in self._tensors] == self._marks

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        """Say whether these are the recorded tensors, unchanged."""
        if [_marks(tensor) for tensor in tensors] != self._marks:
            return False
        return all(map(torch.equal, self._views, self._values))


def _marks(tensor: Tensor) -> tuple[int, int, int, bool]:
    version = 0 if tensor.is_inference() else tensor._version  # noqa: SLF001 (the counter has no public name)
    return id(tensor), tensor.data_ptr(), version, tensor.requires_grad


def _watched_rows(tensor: Tensor) -> Tensor:
    """Return a view, which follows later writes."""
    view = tensor.detach()
    if tensor.requires_grad or tensor.is_inference() or tensor.numel() <= 1:
        return view
    return view[:: math.ceil(len(view) / _WATCHED_ROWS)]
