"""The modes in which code cannot branch on a tensor's values: `torch.func`, `torch.compile` and `torch.export`."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable)


def is_transformed() -> bool:
    """Say whether the caller runs inside a transform of `torch.func`, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001 (it has no public form)


def is_batched_by_autograd(grad: Tensor) -> bool:
    """Say whether a gradient is a batch of them, from `is_grads_batched=True` or `jacobian(vectorize=True)`.

    Those use an older `vmap`, which does not ask an autograd function for its rule.
    """
    return torch._C._functorch.is_legacy_batchedtensor(grad)  # noqa: SLF001 (it has no public form)


def values_are_readable() -> bool:
    """Say whether tensors are plain ones, whose values may decide a branch or be kept for a later call."""
    return not (torch.compiler.is_compiling() or is_transformed())  # to export is to compile, too


def constant_when_compiled(function: F) -> F:
    """Make `torch.compile` call a function of plain strings and numbers, and take its result as a constant.

    This is `torch.compiler.assume_constant_result`, without the seconds that it takes to import the compiler.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]  # noqa: SLF001
    return function
