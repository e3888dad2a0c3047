"""Modules whose state dict is complete: fitted tensors of any size, options and a format version."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_mcde.inputs import outside_inference_mode
from torch_mcde.inputs.torch_compat import own_buffers
from torch_mcde.state.cache import Cached
from torch_mcde.state.formats import EXTRA_STATE, FORMAT_VERSION, check_version, decode, encode
from torch_mcde.state.migrations import migrate_pickle, migrate_state_dict


class NotFittedError(RuntimeError):
    """A module was used before ``fit``.

    Examples:
        >>> from torch_mcde import MCDEDensity
        >>> try:
        ...     MCDEDensity().sample(5)
        ... except NotFittedError as error:
        ...     print(error)
        This MCDEDensity is not fitted yet. Call fit(x) first.
    """

    @classmethod
    def of(cls, module: object) -> "NotFittedError":
        return cls(f"This {type(module).__name__} is not fitted yet. Call fit(x) first.")


class Stored(nn.Module):
    """A module that takes the shapes, dtypes and options of the state that it loads.

    A subclass names the options that it adds in ``_saved``, and replaces its tensors through ``_assign``. If it keeps
    something that is derived from those, it names that in ``_derived``, and builds it when it is first needed.
    """

    _saved: ClassVar[tuple[str, ...]] = ()
    _derived: ClassVar[tuple[str, ...]] = ()  # attributes that are never saved, and None until they are built
    _caches: ClassVar[tuple[str, ...]] = ()  # attributes that are never saved, each a `Cached`
    _keeps_float32: ClassVar[bool] = True  # `model.half()` must not round the points away

    def __init__(self) -> None:
        super().__init__()
        self._forget_derived()

    def _forget_derived(self) -> None:
        for name in self._derived:
            setattr(self, name, None)
        for name in self._caches:
            setattr(self, name, Cached())

    def _assign(self, **tensors: Tensor) -> None:
        """Replace buffers and parameters by copies. One that is trained stays the object that an optimiser holds."""
        with outside_inference_mode(grad=False):
            for name, tensor in tensors.items():
                old = getattr(self, name)
                new = tensor.detach().clone(memory_format=torch.contiguous_format)
                is_trained = isinstance(old, nn.Parameter) or (old.requires_grad and old.is_leaf)
                if not is_trained:
                    setattr(self, name, new.requires_grad_(old.requires_grad))
                elif old.is_inference() or old.is_meta:
                    setattr(self, name, nn.Parameter(new, old.requires_grad))
                else:
                    if (old.shape, old.dtype, old.device) != (new.shape, new.dtype, new.device):
                        old.grad = None
                    old.data = new

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_float32(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return tensor.to(converted.device) if _is_half(converted) else converted

        if not self._keeps_float32:
            return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        with outside_inference_mode():
            return super()._apply(keeping_float32, recurse)  # type: ignore[no-untyped-call]

    # State dicts

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [name for base in reversed(cls.__mro__) for name in vars(base).get("_saved", ())]

    def get_extra_state(self) -> Tensor:
        return encode({"format_version": FORMAT_VERSION} | {name: getattr(self, name) for name in self._saved_names()})

    def set_extra_state(self, state: Tensor) -> None:
        values = decode(state)
        self._check_version(values.get("format_version"))
        for name in self._saved_names():
            setattr(self, name, values[name])

    def _check_version(self, version: object) -> None:
        check_version(version, f"This {type(self).__name__} state")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        # Parameters may come alone. Buffers and options only make sense together with everything else.
        if any(prefix + name in state_dict for name in (EXTRA_STATE, *own_buffers(self))):
            self._prepare_whole_state(state_dict, prefix)
            self.set_extra_state(state_dict[prefix + EXTRA_STATE])
            self._forget_derived()

        for name, old in _own_tensors(self).items():
            if prefix + name not in state_dict:
                continue
            new = state_dict[prefix + name]
            if _is_half(new):
                new = new.float()
            if not old.is_meta:
                new = new.to(old.device)
            self._assign(**{name: new})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _prepare_whole_state(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Migrate the state of this module and the stored ones inside it, or refuse it before anything changes."""
        extra_state = state_dict.get(prefix + EXTRA_STATE)
        self._check_version(None if extra_state is None else decode(extra_state).get("format_version"))

        modules = _stored_modules(self, prefix)
        missing = []
        for path, module in modules.items():
            migrate_state_dict(state_dict, path)
            keys = [path + name for name in (EXTRA_STATE, *_own_tensors(module))]
            missing += [key for key in keys if key not in state_dict]
        if missing:
            raise RuntimeError(f"The {type(self).__name__} state is incomplete. Missing key(s): {missing}.")

    # Pickles and copies

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()  # type: ignore[no-untyped-call]
        return attributes | dict.fromkeys(self._derived + self._caches) | {"format_version": FORMAT_VERSION}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(attributes)
        version = attributes.pop("format_version", 1)  # the pickles of version 1 do not say so
        self._check_version(version)
        migrate_pickle(attributes, version)
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]

        without_counter = {name: tensor for name, tensor in _own_tensors(self).items() if tensor.is_inference()}
        self._assign(**without_counter)
        self._forget_derived()


def _is_half(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.element_size() < 4


def _own_tensors(module: nn.Module) -> dict[str, Tensor]:
    buffers = module.named_buffers(recurse=False, remove_duplicate=False)
    parameters = module.named_parameters(recurse=False, remove_duplicate=False)
    return dict([*buffers, *parameters])


def _stored_modules(module: Stored, prefix: str) -> dict[str, Stored]:
    """Return a module and the stored modules directly inside it, and so on down, by their prefixes."""
    modules = {prefix: module}
    for name, child in module.named_children():
        if isinstance(child, Stored):
            modules |= _stored_modules(child, f"{prefix}{name}.")
    return modules
