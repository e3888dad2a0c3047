"""The format version, and the form in which a state dict holds what is not a tensor."""

import json
from typing import Any

import torch
from torch import Tensor

FORMAT_VERSION = 3
EXTRA_STATE = "_extra_state"  # torch's key for the result of `get_extra_state`


def check_version(version: object, what: str) -> None:
    """Refuse a stored format that this release cannot read."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} has no valid format version (got {version!r}).")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, but this release of torch_mcde reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torch_mcde."
        )


def encode(values: dict[str, Any]) -> Tensor:
    """Return plain values as JSON in a byte tensor, so that a state dict holds nothing but tensors."""
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")


def decode(extra_state: Tensor) -> dict[str, Any]:
    """Invert `encode`."""
    return json.loads(bytes(extra_state.to(torch.uint8).tolist()))
