"""Tells whether tensors have changed, at a cost that does not grow with their size."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torch_mcde.inputs.torch_compat import counts_writes, marks_of

_WATCHED_VALUES = 16


class Snapshot:
    """A record of some tensors as they are now.

    PyTorch counts the in-place operations on each tensor, so its identity, its address and that counter tell of
    nearly every change. A write through ``.data`` or NumPy passes the counter by. To notice those that replace a
    tensor's whole content, as averaging weights by hand does, a few of its values are compared too.

    All values are compared for a tensor that is being trained, since some optimisers write through ``.data``, and
    for one that was made in inference mode, which has no counter.

    Args:
        tensors: Those whose marks and values are recorded.
        minor: More whose marks are, and whose values nobody would write without those of the others.
    """

    def __init__(self, tensors: Sequence[Tensor], minor: Sequence[Tensor] = ()) -> None:
        self._tensors = [*minor, *tensors]  # while they live, no other tensor can get their identity
        self._marks = marks_of(self._tensors)
        watched = [*tensors, *(tensor for tensor in minor if _has_no_counter(tensor))]
        self._views = [view for tensor in watched if tensor.numel() for view in _watched_values(tensor)]
        self._one = tensors[0].new_ones(1)
        self._values = torch.cat([*self._views, self._one])

    def counts_no_change(self) -> bool:
        """Say whether the recorded tensors' own marks are as they were. Tracing allows this."""
        if counts_writes():
            return self.has_marks_of(self._tensors)
        with ThreadPoolExecutor(1) as thread:  # tracing forbids reading values, but only in its own thread
            return thread.submit(self.matches, self._tensors).result()

    def has_marks_of(self, tensors: Sequence[Tensor]) -> bool:
        """Say whether these are the recorded tensors, the minor ones first, and PyTorch knows of no change to them."""
        return marks_of(tensors) == self._marks

    def is_of(self, tensors: Sequence[Tensor]) -> bool:
        """Say whether these are the recorded tensors, changed or not."""
        return all(own is other for own, other in zip(self._tensors, tensors, strict=True))

    def has_values_and(self, condition: Tensor) -> bool:
        """Say whether the values are as they were, and a ``(1,)`` tensor is one, with one wait for the device."""
        return torch.equal(torch.cat([*self._views, condition]), self._values)

    def matches(self, tensors: Sequence[Tensor]) -> bool:
        """Say whether these are the recorded tensors, unchanged."""
        return self.has_marks_of(tensors) and self.has_values_and(self._one)


def _has_no_counter(tensor: Tensor) -> bool:
    return tensor.is_inference() or not counts_writes()


def _watched_values(tensor: Tensor) -> list[Tensor]:
    """Return vectors that are views, and so follow later writes."""
    needs_all = tensor.requires_grad or _has_no_counter(tensor)
    if not tensor.is_contiguous():
        rows = torch.atleast_2d(tensor.detach()).flatten(0, -2).unbind()
        return list(rows if needs_all else rows[:1])
    values = tensor.detach().view(-1)
    if needs_all or len(values) <= _WATCHED_VALUES:
        return [values]
    step = len(values) // _WATCHED_VALUES
    while math.gcd(step, tensor.shape[-1]) > 1:  # such a step would stay in a few columns
        step += 1
    return [values[::step]]
