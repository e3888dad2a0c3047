"""The patch embeddings of many images, which a fit reads several times and memory could not hold."""

import math
import tempfile
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

_DTYPE = torch.float32  # as new patches are: those of faint images differ by less than float16 rounds away


class PatchFile:
    """A list of `(h, w, D)` tensors in a temporary file without a name, which goes when it is closed."""

    def __init__(self) -> None:
        self.shapes: list[torch.Size] = []

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile(buffering=0)
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def patch_counts(self) -> list[int]:
        """The number of patches of each image."""
        return [math.prod(shape[:2]) for shape in self.shapes]

    def append(self, patches: Tensor) -> None:
        """Add one image. All must be added before the first is read."""
        unwritten = patches.to("cpu", _DTYPE).contiguous().numpy().data.cast("B")
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise OSError(
                f"The patches of image {len(self) + 1:,} do not fit into {tempfile.gettempdir()} ({error.strerror}). "
                "Name a folder with more room in the variable TMPDIR, or lower the resolution."
            ) from error
        self.shapes.append(patches.shape)

    def __iter__(self) -> Iterator[Tensor]:
        """Yield each image's `(h * w, D)` patches, in float32 on the CPU."""
        self._file.seek(0)
        for shape in self.shapes:
            patches = torch.empty(shape, dtype=_DTYPE, device="cpu")
            self._file.readinto(patches.numpy().data.cast("B"))
            yield patches.flatten(0, 1)
