"""Modules whose state dict is complete: fitted tensors of any size, options and a format version."""

import json
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1


class NotFittedError(RuntimeError):
    """A module was used before ``fit``."""


def check_version(version: object, what: str) -> None:
    """Refuse a stored format that this release cannot read."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{what} has no valid format version (got {version!r}).")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, but this release of torch_mcde reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torch_mcde."
        )


def _is_half(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.element_size() < 4


class Stored(nn.Module):
    """A module whose own buffers and parameters take the shapes and dtypes of the state it loads.

    The attributes named in ``_saved`` travel as JSON in a byte tensor, so that a state dict holds
    nothing but tensors.
    """

    _saved: ClassVar[tuple[str, ...]] = ()

    def get_extra_state(self) -> Tensor:
        state = {"format_version": FORMAT_VERSION} | {name: getattr(self, name) for name in self._saved}
        return torch.tensor(list(json.dumps(state).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        values = self._read(state)
        for name in self._saved:
            setattr(self, name, values[name])

    def _read(self, state: Tensor | None) -> dict[str, Any]:
        values = {} if state is None else json.loads(bytes(state.to(torch.uint8).tolist()))
        check_version(values.get("format_version"), f"This {type(self).__name__} state")
        return values

    def _fitted_keys(self, prefix: str) -> list[str]:
        """Return the keys of this module and of the stored ones in it, which only make sense together."""
        keys = [prefix + name for name in ("_extra_state", *self._buffers, *self._parameters)]
        parts = [(name, part) for name, part in self.named_children() if isinstance(part, Stored)]
        return keys + [key for name, part in parts for key in part._fitted_keys(f"{prefix}{name}.")]

    def _assign(self, **tensors: Tensor) -> None:
        """Replace buffers and parameters. A parameter stays the object that an optimiser holds."""
        with torch.inference_mode(False), torch.no_grad():
            for name, tensor in tensors.items():
                old, new = getattr(self, name), tensor.detach().clone(memory_format=torch.contiguous_format)
                if not isinstance(old, nn.Parameter):
                    setattr(self, name, new.requires_grad_(old.requires_grad))
                elif old.is_inference() or old.is_meta:
                    setattr(self, name, nn.Parameter(new, old.requires_grad))
                else:
                    if (old.shape, old.dtype, old.device) != (new.shape, new.dtype, new.device):
                        old.grad = None
                    old.data = new

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        own = [prefix + name for name in ("_extra_state", *self._buffers)]
        if any(key in state_dict for key in own):  # a refusal comes before any change
            if missing := [key for key in self._fitted_keys(prefix) if key not in state_dict]:
                self._read(state_dict.get(own[0]))
                raise RuntimeError(f"The {type(self).__name__} state is incomplete. Missing key(s): {missing}.")
            self.set_extra_state(state_dict[own[0]])
        for name, old in [*self.named_buffers(recurse=False), *self.named_parameters(recurse=False)]:
            if (new := state_dict.get(prefix + name)) is not None:
                new = new.float() if _is_half(new) else new
                self._assign(**{name: new if old.is_meta else new.to(old.device)})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        def at_least_float32(tensor: Tensor) -> Tensor:  # `model.half()` must not round the points away
            out = fn(tensor)
            return tensor.to(out.device) if _is_half(out) else out

        return super()._apply(at_least_float32, recurse)  # type: ignore[no-untyped-call]
