"""Keeps the Trainer away from the parts of a detector that it does not train, without changing those parts."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.inputs.torch_compat import ignore_in_ddp

T = TypeVar("T", bound=Tensor)


def trained(encoder: nn.Module, named_tensors: Iterable[tuple[str, T]]) -> Iterator[T]:
    """Yield those of a detector's tensors that belong neither to its density nor to a frozen encoder."""
    return (tensor for name, tensor in named_tensors if _is_trained(encoder, name))


def hide_from_ddp(module: nn.Module, encoder: nn.Module) -> None:
    """DDP would wait for a gradient of the detector's other parameters, unless they were frozen in place."""
    named_tensors = [*module.named_parameters(remove_duplicate=False), *module.named_buffers(remove_duplicate=False)]
    names = [name for name, _ in named_tensors if not _is_trained(encoder, name)]
    ignore_in_ddp(module, names)


def _is_trained(encoder: nn.Module, name: str) -> bool:
    part = name.partition(".")[0]
    if part == "encoder":
        return isinstance(encoder, Autoencoder)
    return part not in ("scorer", "calibration", "inspection", "series_scorer")
