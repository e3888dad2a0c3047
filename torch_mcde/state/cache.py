"""A value that follows from a module's tensors, and is kept for as long as they are the same."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from torch import Tensor

from torch_mcde.inputs import check_export_mode, constant_when_compiled, is_exporting, outside_transforms
from torch_mcde.state.snapshot import Snapshot

T = TypeVar("T")

NOT_READY_FOR_EXPORT = "The module has changed or was just loaded: call eval() on it, then export it again."


class Cached(Generic[T]):
    """Holds the last value only. ``torch.export`` cannot build one, but takes it into the program as a constant."""

    def __init__(self) -> None:
        self._entry: tuple[T, Snapshot, object] | None = None

    def get(self, build: Callable[[], T], tensors: Sequence[Tensor], options: object = None) -> T:
        """Return what ``build`` makes of these tensors and options."""
        if is_exporting():
            check_export_mode()
            if self._entry is None or self._entry[2] != options or not self._counts_no_change():
                raise RuntimeError(NOT_READY_FOR_EXPORT)
            return self._entry[0]

        entry = self._entry
        if entry is None or entry[2] != options or not entry[1].matches(tensors):
            with outside_transforms(grad=False):
                entry = (build(), Snapshot(tensors), options)
            self._entry = entry
        return entry[0]

    @constant_when_compiled
    def _counts_no_change(self) -> bool:
        return self._entry is not None and self._entry[1].counts_no_change()
