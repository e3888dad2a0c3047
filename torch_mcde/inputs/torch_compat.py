"""Every private name of PyTorch that the package uses, and every name that the oldest supported PyTorch lacks.

Each is looked up by name, and has a fallback. So a rename in PyTorch costs speed, and breaks no import.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks


def _find(path: str, root: object = torch) -> Any:
    """Return the attribute at a dotted path, or None if this PyTorch has none."""
    try:
        return operator.attrgetter(path)(root)
    except AttributeError:
        return None


_transforms_are_active = _find("_C._are_functorch_transforms_active")
_is_legacy_batch = _find("_C._functorch.is_legacy_batchedtensor")
_clear_transforms = _find("_functorch.pyfunctorch.temporarily_clear_interpreter_stack")
_pop_transform = _find("_C._functorch.pop_dynamic_layer_stack")
_push_transform = _find("_C._functorch.push_dynamic_layer_stack")
_top_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")  # since PyTorch 2.8
_pop_hooks = _find("_C._autograd._pop_saved_tensors_default_hooks")
_push_hooks = _find("_C._autograd._push_saved_tensors_default_hooks")
_assert_async = _find("_assert_async")
_cudagraph_unsafe = _find("Tag.cudagraph_unsafe")  # since PyTorch 2.8
_version = _find("Tensor._version")
_has_registries = all(_find(name, nn.Module()) is not None for name in ("_buffers", "_parameters", "_modules"))

HAS_STRICT_EXPORT = torch.__version__ >= "2.13"  # this string compares as a version


# torch.func


def is_transformed() -> bool:
    """Say whether the caller runs inside a transform of `torch.func`, such as `grad` or `vmap`."""
    if _transforms_are_active is not None:
        return _transforms_are_active()
    if torch.compiler.is_compiling():  # a compiler cannot trace the probe, and applies the transforms itself
        return False
    try:
        _RefusedByTransforms.apply()
    except RuntimeError:
        return True
    return False


class _RefusedByTransforms(torch.autograd.Function):
    """`torch.func` refuses a function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:  # type: ignore[override]
        return None


def without_transforms() -> contextlib.AbstractContextManager:
    """Suspend the transforms of `torch.func`."""
    if _clear_transforms is not None:
        return _clear_transforms()
    return _popping_transforms()


@contextlib.contextmanager
def _popping_transforms() -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        while is_transformed():
            if _pop_transform is None or _push_transform is None:
                raise NotImplementedError(
                    f"torch-mcde cannot run inside torch.func on PyTorch {torch.__version__}. Use torch.autograd."
                )
            restore.callback(_push_transform, _pop_transform())
        yield


def is_batched_by_autograd(grad: Tensor) -> bool:
    """Say whether a gradient is a batch of them, from `is_grads_batched=True` or `jacobian(vectorize=True)`.

    Those use an older `vmap`, which does not ask an autograd function for its rule.
    """
    if _is_legacy_batch is not None:
        return _is_legacy_batch(grad)
    try:
        torch.func.debug_unwrap(grad).untyped_storage()
    except NotImplementedError:  # such a batch has no storage
        return True
    return False


# The hooks of `save_on_cpu` and of activation checkpointing


@contextlib.contextmanager
def without_saved_tensor_hooks() -> Iterator[None]:
    """Suspend the hooks for saved tensors, because `torch.func.vjp` refuses to run under any."""
    with contextlib.ExitStack() as restore:
        if _can_suspend_hooks():
            while hooks := _top_hooks(True):
                _pop_hooks()
                restore.callback(_push_hooks, *hooks)
        elif _has_hooks():
            raise NotImplementedError(
                "Second derivatives, batched gradients and forward mode need PyTorch 2.8 or later inside save_on_cpu "
                f"or activation checkpointing (this is {torch.__version__}). Take them outside it."
            )
        yield


def hidden_from_saved_tensor_hooks() -> contextlib.AbstractContextManager:
    """Keep the tensors that autograd saves from the caller's hooks."""
    if _can_suspend_hooks() or not _has_hooks():
        return without_saved_tensor_hooks()
    return saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)  # only the innermost hooks are called


def _can_suspend_hooks() -> bool:
    return None not in (_top_hooks, _pop_hooks, _push_hooks)


def _has_hooks() -> bool:
    try:
        with disable_saved_tensors_hooks("Hooks are set."):  # raises if there are any
            return False
    except RuntimeError:
        return True


# Tensors and modules


def counts_writes() -> bool:
    """Say whether `marks_of` can tell of writes at all. If not, only a tensor's values do."""
    return _version is not None


def marks_of(tensors: Sequence[Tensor]) -> list[tuple[int, int, int, bool]]:
    """Return each tensor's identity, address, number of in-place writes and `requires_grad`.

    The number is 0 where there is no counter, as in inference mode.
    """
    return [
        (id(x), x.data_ptr(), 0 if _version is None or x.is_inference() else x._version, x.requires_grad)
        for x in tensors
    ]


def own_buffers(module: nn.Module) -> Mapping[str, Any]:
    """Return a module's own buffers by name. Its registry is microseconds quicker than its attributes."""
    if _has_registries:
        return module._buffers
    return dict(module.named_buffers(recurse=False, remove_duplicate=False))


def own_parameters(module: nn.Module) -> Mapping[str, Any]:
    """Return a module's own parameters by name."""
    if _has_registries:
        return module._parameters
    return dict(module.named_parameters(recurse=False, remove_duplicate=False))


def own_modules(module: nn.Module) -> Mapping[str, Any]:
    """Return a module's children by name."""
    if _has_registries:
        return module._modules
    return dict(module.named_children())


def uncompiled(module: object) -> object:
    """Return the module that `torch.compile` has wrapped, or else the argument."""
    return getattr(module, "_orig_mod", module)


def ignore_in_ddp(module: nn.Module, names: list[str]) -> None:
    """Have DDP pass over these parameters and buffers. Otherwise it needs ``find_unused_parameters=True``."""
    # DDP's own setter is private too, and would mark the caller's parameters.
    vars(module)["_ddp_params_and_buffers_to_ignore"] = names


# torch.compile and torch.export


def compiler_is_exporting() -> bool:
    """Say whether the compiler's present trace is for ``torch.export``. It serves without `HAS_STRICT_EXPORT`."""
    current_trace = _find("_dynamo.symbolic_convert.InstructionTranslator.current_tx")  # imports the compiler
    if current_trace is None:
        return torch.compiler.is_exporting()
    return bool(current_trace().export)


def assert_in_program(condition: Tensor, message: str) -> None:
    """Make an exported program raise unless a boolean scalar is true."""
    if _assert_async is not None:
        _assert_async(condition, message)
    else:  # an index out of range raises too, though without the message
        condition.new_zeros(1).index_select(0, (~condition).long().view(1))


def custom_op(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that makes an operator of a function that changes no argument and waits for the device."""
    if _cudagraph_unsafe is not None:
        return torch.library.custom_op(name, mutates_args=(), tags=(_cudagraph_unsafe,))
    return lambda function: torch.library.custom_op(name, _refusing_cuda_graphs(function), mutates_args=())


def _refusing_cuda_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
            raise NotImplementedError(
                f"CUDA graphs around a density need PyTorch 2.8 or later (this is {torch.__version__}). "
                'Compile with mode="default" or "max-autotune-no-cudagraphs".'
            )
        return function(*args, **kwargs)

    return checked
