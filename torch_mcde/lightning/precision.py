"""The Trainer's `precision`: which ones a detector takes, and how its scores are kept out of their reach."""

import contextlib
from collections.abc import Iterator

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torch_mcde.encoders.encoding import Rows
from torch_mcde.inputs import saturating_cast, without_autocast

_SUPPORTED = ("32-true", "64-true", "bf16-mixed", "16-mixed", "bf16-true", "16-true")
_ROUNDING = {"bf16-true": torch.bfloat16, "16-true": torch.float16}  # these also convert the batches


def check_precision(trainer: Trainer, *, trains: bool) -> None:
    """Refuse a precision in which the fit cannot work."""
    if trainer.precision not in _SUPPORTED:
        raise ValueError(f"The detector takes no precision={trainer.precision!r}. Use one of: {', '.join(_SUPPORTED)}.")
    if trains and trainer.precision == "16-true":
        raise ValueError(
            'An autoencoder cannot train with precision="16-true", in which Adam\'s squared gradients underflow. '
            'Use "16-mixed" or "bf16-true".'
        )


def round_as_in_fit(x: Rows, precision: str) -> Rows:
    """Round rows as this precision rounded the training rows, beside which exact ones could all look odd."""
    if precision not in _ROUNDING:
        return x
    dtype = _ROUNDING[precision]
    if isinstance(x, Tensor):
        return _round(x, dtype)
    return {name: _round(part, dtype) for name, part in x.items()}


def _round(x: Tensor, dtype: torch.dtype) -> Tensor:
    if not x.is_floating_point() or x.dtype == dtype:
        return x
    return saturating_cast(x, dtype).to(x.dtype)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Undo what the Trainer sets around a step: autocast, or a default dtype of 16 bits."""
    default_dtype = torch.get_default_dtype()
    with contextlib.ExitStack() as stack:
        stack.enter_context(without_autocast(device))
        if default_dtype in _ROUNDING.values():
            stack.callback(torch.set_default_dtype, default_dtype)
            torch.set_default_dtype(torch.float32)
        yield
