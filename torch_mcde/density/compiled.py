"""A density under ``torch.compile``: one operator, which a graph calls but does not look into.

A density's store changes size, its normaliser draws samples, and both are cached. None of that can be traced. So
the operator finds its module by a key, and runs it as in eager mode. It keeps that call's autograd graph for a
second operator, the backward pass.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import outside_inference_mode
from torch_mcde.inputs.torch_compat import custom_op
from torch_mcde.state import Stored

# Gives `log_prob` of rows, or without any `nll`, from the rows, the points and then each parameter.
Evaluate = Callable[..., Tensor]


class _Call(NamedTuple):
    result: Tensor
    leaves: list[Tensor]


_numbers = itertools.count()
_evaluators: dict[int, weakref.WeakMethod] = {}
_calls: dict[int, _Call] = {}  # each lives as long as its receipt, which the compiled graph saves


class Keyed(Stored):
    """A module that a compiled graph finds by its ``_key``. A copy or an unpickled module gets a key of its own."""

    _evaluate: Evaluate

    def __init__(self) -> None:
        super().__init__()
        self._key = _new_key(self._evaluate)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_key"}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self._key = _new_key(self._evaluate)


def _new_key(evaluate: Evaluate) -> Tensor:
    """Return the key of a module's method. It is a tensor, so that one graph serves all modules."""
    number = next(_numbers)
    _evaluators[number] = weakref.WeakMethod(evaluate, lambda _: _evaluators.pop(number))
    with outside_inference_mode():
        return torch.tensor(number, device="cpu")


def evaluate_in_graph(key: Tensor, rows: Tensor | None, points: Tensor | None, parameters: list[Tensor]) -> Tensor:
    """Call the method that has this key. The result has first derivatives in the rows and the parameters."""
    variables = parameters if rows is None else [*parameters, rows]
    wanted = [variable.requires_grad and torch.is_grad_enabled() for variable in variables]
    result, _ = _evaluate(key, points, variables, wanted, len(parameters))
    return result


def check_own_points(in_graph: Tensor | None, own: Tensor) -> None:
    """Refuse a graph whose points are not the module's own, since the operator would not use them."""
    if own.requires_grad or not (in_graph is None or in_graph.is_set_to(own)):
        raise NotImplementedError("A compiled graph can neither train nor replace these points. Run it eagerly.")


@custom_op("torch_mcde::density")
def _evaluate(
    key: Tensor, points: Tensor | None, variables: list[Tensor], wanted: list[bool], n_parameters: int
) -> tuple[Tensor, Tensor]:
    evaluate = _evaluators[int(key)]()
    assert evaluate is not None
    with outside_inference_mode(grad=any(wanted)):  # which also turns autograd on again, inside an operator
        leaves = [
            variable.clone().detach().requires_grad_(flag) for variable, flag in zip(variables, wanted, strict=True)
        ]
        rows = leaves[n_parameters:]
        result = evaluate(rows[0] if rows else None, points, *leaves[:n_parameters])

    number = next(_numbers)
    receipt = torch.tensor(number, device="cpu")
    if any(wanted):
        _calls[number] = _Call(result, leaves)
        weakref.finalize(receipt.untyped_storage(), _calls.pop, number)
    return result.detach().clone(memory_format=torch.contiguous_format), receipt


@_evaluate.register_fake
def _shapes_of_result(
    key: Tensor, points: Tensor | None, variables: list[Tensor], wanted: list[bool], n_parameters: int
) -> tuple[Tensor, Tensor]:
    rows = variables[n_parameters:]
    result = rows[0].new_empty(rows[0].shape[0]) if rows else variables[0].new_empty(())
    return result, torch.empty_like(key)


@custom_op("torch_mcde::density_backward")
def _gradients(receipt: Tensor, grad: Tensor, templates: list[Tensor]) -> list[Tensor]:
    """Return the gradient of each variable. The ``templates`` tell their shapes to a compiler."""
    result, leaves = _calls[int(receipt)]
    trained = [leaf for leaf in leaves if leaf.requires_grad]
    with outside_inference_mode(grad=False):
        found = iter(torch.autograd.grad(result, trained, grad, retain_graph=True, materialize_grads=True))
    gradients = [next(found) if leaf.requires_grad else torch.zeros_like(leaf) for leaf in leaves]
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in gradients]


@_gradients.register_fake
def _shapes_of_gradients(receipt: Tensor, grad: Tensor, templates: list[Tensor]) -> list[Tensor]:
    return [template.new_empty(template.shape) for template in templates]


def _save_receipt(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, _, variables, *_ = inputs
    ctx.layouts = [(variable.shape, variable.dtype) for variable in variables]
    ctx.save_for_backward(output[1])


def _backward(ctx: Any, grad: Tensor, _: Tensor | None) -> tuple[Any, ...]:
    templates = [grad.new_empty(shape, dtype=dtype) for shape, dtype in ctx.layouts]
    return None, None, _gradients(*ctx.saved_tensors, grad, templates), None, None


_evaluate.register_autograd(_backward, setup_context=_save_receipt)
