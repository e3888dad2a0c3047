"""Batches of images, whose sizes may differ from one batch to the next."""

import hashlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mcde.encoders.backbones import as_float_images
from torch_mcde.encoders.encoding import Rows
from torch_mcde.lightning.unpacking import BatchFormat, find_rows


@dataclass(frozen=True)
class ImageFormat(BatchFormat):
    """How a detector with a backbone reads batches. Its `row_shape` is empty."""

    def rows(self, batch: Any) -> Tensor:
        """Return the `(N, C, H, W)` images of a batch. One `(C, H, W)` image counts as a batch of one."""
        x = find_rows(batch, self.input_key)
        assert isinstance(x, Tensor)  # a backbone has one input
        if x.ndim == 3 and len(x) in (1, 3):
            x = x.unsqueeze(0)
        if x.ndim != 4 or 0 in x.shape[1:]:
            raise ValueError(f"A backbone takes images of shape (N, channels, height, width), not {tuple(x.shape)}.")
        return x

    def keys(self, x: Rows) -> Tensor:
        assert isinstance(x, Tensor)
        return torch.tensor([image_key(image) for image in x], dtype=torch.int64, device="cpu")


def image_key(image: Tensor) -> int:
    """Return 64 bits that are equal for equal `(C, H, W)` images, in uint8 or as floats.

    Checkpoints hold these keys, so this must never change. Unlike `row_keys`, it keeps nothing for each shape.
    """
    digest = hashlib.sha256(repr(list(image.shape)).encode())
    digest.update(as_float_images(image.detach().cpu()).contiguous().numpy().data)
    return int.from_bytes(digest.digest()[:8], "little", signed=True)
