"""Sums over blocks, differentiable to any order while only one block's graph is in memory.

A derivative of a sum over blocks is the sum of the blocks' derivatives. So the backward pass, the forward-mode
derivative and the batched form of a `BlockSum` are each a `BlockSum` again, which saves nothing but its inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_mcde.inputs import without_saved_tensor_hooks

BLOCK_ELEMENTS = 2**19  # of the largest tensor that a block should make

Tensors = tuple[Tensor, ...]
OptionalTensors = Sequence[Tensor | None]


@dataclass(frozen=True)
class BlockSum:
    """The function `inputs -> Σ_block term(block, *inputs)`.

    Attributes:
        term: One block's part of every output, in standard operators. It holds no tensors of its own.
        blocks: The blocks.
        n_inputs: The number of inputs. An input may be `None`.
        elements: About the size of the largest tensor that `term` makes.
    """

    term: Callable[..., Tensors]
    blocks: Sequence[slice]
    n_inputs: int
    elements: int

    def vjp(self, inputs: OptionalTensors, grads: OptionalTensors, needs_grad: Sequence[bool]) -> list[Tensor | None]:
        """Return each input's gradient, given each output's. `None` stands for zero, or for one not needed."""
        gradients: list[Tensor | None] = [None] * self.n_inputs
        wanted = [index for index, needed in enumerate(needs_grad) if needed]
        given = _present(grads)
        if not wanted or not given:
            return gradients
        found = _Evaluate.apply(self.pulled_back(wanted, given), *inputs, *(grads[index] for index in given))
        return _substituted(gradients, wanted, found)

    def jvp(self, inputs: OptionalTensors, tangents: OptionalTensors) -> Tensors:
        """Return each output's tangent, given each input's. `None` stands for zero.

        Forward mode is off inside an autograd function's `jvp`, and only another autograd function turns it on
        again. So a caller must not compute with the result, or `jacfwd(jacfwd(f))` would silently be zero.
        """
        moving = _present(tangents)
        return _Evaluate.apply(self.pushed_forward(moving), *inputs, *(tangents[index] for index in moving))

    def pulled_back(self, wanted: Sequence[int], given: Sequence[int]) -> "BlockSum":
        """Return the map from the inputs and the gradients of the `given` outputs to those of the `wanted` inputs."""

        def term(block: slice, *arguments: Tensor) -> Tensors:
            inputs = arguments[: self.n_inputs]
            grads = arguments[self.n_inputs :]

            def given_outputs(*variables: Tensor) -> Tensors:
                outputs = self.term(block, *_substituted(inputs, wanted, variables))
                return tuple(outputs[index] for index in given)

            pull_back = torch.func.vjp(given_outputs, *(inputs[index] for index in wanted))[1]
            return pull_back(grads)

        return replace(self, term=term, n_inputs=self.n_inputs + len(given))

    def pushed_forward(self, moving: Sequence[int]) -> "BlockSum":
        """Return the map from the inputs and the tangents of the `moving` ones to the outputs' tangents."""

        def term(block: slice, *arguments: Tensor) -> Tensors:
            inputs = arguments[: self.n_inputs]
            tangents = arguments[self.n_inputs :]

            def all_outputs(*variables: Tensor) -> Tensors:
                return self.term(block, *_substituted(inputs, moving, variables))

            # This transposes the pull-back, since `torch.func.jvp` cannot run inside `torch.autograd.forward_ad`.
            outputs, pull_back, *_ = torch.func.vjp(all_outputs, *(inputs[index] for index in moving))
            push_forward = torch.func.vjp(pull_back, tuple(torch.zeros_like(output) for output in outputs))[1]
            return push_forward(tangents)[0]

        return replace(self, term=term, n_inputs=self.n_inputs + len(moving))

    def batched(self, in_dims: Sequence[int | None], batch_size: int) -> "BlockSum":
        """Return the function mapped over the inputs' `in_dims`, as by `torch.vmap`."""
        term = torch.vmap(self.term, (None, *in_dims))
        return replace(self, term=term, elements=self.elements * batch_size)


class _Evaluate(torch.autograd.Function):
    """Computes a `BlockSum`."""

    @staticmethod
    def forward(function: BlockSum, *inputs: Tensor | None) -> Tensors:  # type: ignore[override]
        with without_saved_tensor_hooks():  # `torch.func.vjp` refuses them
            terms = (function.term(block, *inputs) for block in function.blocks)
            totals = [part.clone() for part in next(terms)]
            for parts in terms:
                for total, part in zip(totals, parts, strict=True):
                    total.add_(part)
        return tuple(totals)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.function, *tensors = inputs
        save_for_both_modes(ctx, *tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.function.vjp(ctx.saved_tensors, grads, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensors:
        return ctx.function.jvp(ctx.saved_tensors, tangents[1:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensors, int]:
        function, *inputs = arguments
        input_dims = in_dims[1:]
        chunk_size = max(1, BLOCK_ELEMENTS // function.elements)
        chunks = []
        for start in range(0, info.batch_size, chunk_size):
            length = min(chunk_size, info.batch_size - start)
            parts = [
                tensor if dim is None else tensor.narrow(dim, start, length)
                for tensor, dim in zip(inputs, input_dims, strict=True)
            ]
            chunks.append(_Evaluate.apply(function.batched(input_dims, length), *parts))
        return tuple(torch.cat(outputs) for outputs in zip(*chunks, strict=True)), 0


def save_for_both_modes(ctx: Any, *tensors: Tensor | None) -> None:
    """Save tensors for an autograd function's `backward` and `jvp`, which will be given `None` in place of zeros."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def _present(tensors: OptionalTensors) -> list[int]:
    return [index for index, tensor in enumerate(tensors) if tensor is not None]


def _substituted(tensors: OptionalTensors, indices: Sequence[int], values: Tensors) -> list[Tensor | None]:
    result = list(tensors)
    for index, value in zip(indices, values, strict=True):
        result[index] = value
    return result
