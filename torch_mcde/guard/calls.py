"""A call of a user's model: from a loader's batch, and with whatever it says of padding."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_CLASS_KEYS = ("label", "labels", "class", "classes", "target", "targets", "y")  # the first that a batch has counts
_TOKEN_MASKS = ("attention_mask",)  # 0 for padding
_PADDING_MASKS = ("src_key_padding_mask", "key_padding_mask", "padding_mask")  # True, or -inf, for padding
_MASKS = (*_TOKEN_MASKS, *_PADDING_MASKS)


class Call(NamedTuple):
    """The arguments of a model's `forward`."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @staticmethod
    def of_batch(batch: Any, model: nn.Module) -> "Call":
        """Take a tensor, the first items of a tuple, or the entries of a mapping that the model has names for."""
        if isinstance(batch, tuple | list) and batch:
            if isinstance(batch[0], Mapping):
                return Call.of_batch(batch[0], model)
            count = _input_items(batch, model)
            has_spare_mask = count == 1 and len(batch) > 1 and _is_mask_of(batch[1], batch[0])
            takes_mask = has_spare_mask and _TOKEN_MASKS[0] in _parameters(
                model
            )  # as GPT-2 does, after other arguments
            return Call(tuple(batch[:count]), {_TOKEN_MASKS[0]: batch[1]} if takes_mask else {})
        if not isinstance(batch, Mapping):
            return Call((torch.as_tensor(batch) if isinstance(batch, np.ndarray) else batch,), {})

        entries = {key: value for key, value in batch.items() if key not in _CLASS_KEYS}
        named = {key: value for key, value in entries.items() if key in _parameters(model)}
        tensors = {key: value for key, value in entries.items() if isinstance(value, Tensor)}
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in _parameters(model).values()):
            masks = {key: value for key, value in tensors.items() if key in _MASKS}
            return Call((), named | masks if named else tensors)
        if named:
            return Call((), named)
        if list(_parameters(model))[:1] == ["batch"]:
            return Call((batch,), {})
        wide = [value for value in tensors.values() if value.ndim > 1]
        if len(wide) == 1:
            return Call((wide[0],), {})
        raise ValueError(
            f"The model takes {list(_parameters(model))}, but a batch has the keys {list(batch)}. Name the entries as "
            "the model does, or give the batches as tuples."
        )

    def to(self, device: torch.device) -> "Call":
        return Call(*_moved((self.args, self.kwargs), device))

    def input_count(self) -> int | None:
        """Return the length of the first tensor, which as a rule is the number of inputs."""
        tensors = (value for value in (*self.args, *self.kwargs.values()) if isinstance(value, Tensor) and value.ndim)
        return next((tensor.shape[0] for tensor in tensors), None)

    def token_mask(self, model: nn.Module) -> Tensor | None:
        """Return `(N, T)`, False for padding, if the call has such a mask under one of its usual names."""
        arguments = dict(zip(_parameters(model), self.args, strict=False)) | self.kwargs
        for mapping in [value for value in (*self.args, *self.kwargs.values()) if isinstance(value, Mapping)]:
            arguments |= mapping
        for name in _MASKS:
            mask = arguments.get(name)
            if isinstance(mask, Tensor):
                return mask != 0 if name in _TOKEN_MASKS else mask == 0
        return None


def classes_of(batch: Any, model: nn.Module, count: int) -> list[Any] | None:
    """Return the labels of a batch, if it has a whole number or a text for each of its inputs."""
    candidates = [batch] if isinstance(batch, Mapping) else []
    if isinstance(batch, tuple | list) and batch:
        first_is_mapping = isinstance(batch[0], Mapping)
        candidates = [*batch[1:], batch[0]] if first_is_mapping else list(batch[_input_items(batch, model) :])
    found = (_as_labels(candidate, count) for candidate in candidates)
    return next((labels for labels in found if labels is not None), None)


def _as_labels(labels: Any, count: int) -> list[Any] | None:
    if isinstance(labels, Mapping):
        labels = next((labels[key] for key in _CLASS_KEYS if key in labels), None)

    if isinstance(labels, Tensor | np.ndarray):
        labels = labels.reshape(-1).tolist() if tuple(labels.shape) in ((count,), (count, 1)) else None
    if not isinstance(labels, tuple | list) or len(labels) != count:
        return None
    return list(labels) if all(isinstance(label, int | str) for label in labels) else None


def _is_mask_of(item: Any, ids: Any) -> bool:
    if not isinstance(item, Tensor) or not isinstance(ids, Tensor) or ids.ndim != 2 or item.shape != ids.shape:
        return False
    return bool(((item == 0) | (item == 1)).all())


def _parameters(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(model.forward).parameters


def _input_items(batch: Sequence[Any], model: nn.Module) -> int:
    """Return how many of a tuple's items go to the model: the first, and those after it that it needs, or masks."""
    count = 1
    for parameter, item in zip(list(_parameters(model).values())[1:], batch[1:], strict=False):
        is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        is_mask = parameter.name in _MASKS and isinstance(item, Tensor) and item.ndim > 1
        if not is_positional or not (is_mask or parameter.default is parameter.empty):
            break
        count += 1
    return count


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _moved(entry, device) for key, entry in value.items()}
    if type(value) in (tuple, list):
        return type(value)(_moved(entry, device) for entry in value)
    return value
