"""The kernel sum as autograd functions, which save the points and never the pairs.

The sum and its gradients run on a back end. All other derivatives, of forward mode or of a higher order, come
from the dense form, one block of rows at a time.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mcde.inputs import is_batched_by_autograd
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import dense
from torch_mcde.reductions.blockwise import BLOCK_ELEMENTS, BlockSum, Tensors, save_for_both_modes
from torch_mcde.reductions.passes import LOG_H, Passes, Terms, X, Y

N_TERMS = len(Terms._fields)
SHARED_BY_ROWS = slice(1, 4)  # of the terms: y, log_h and log_w

InDims = tuple[int | None, ...]


def log_sum_on_backend(passes: Passes, terms: Terms) -> Tensor:
    """Return `Reducer.log_sum`, with all its derivatives."""
    max_log_w = terms.log_w.max()
    terms = terms._replace(log_w=terms.log_w - max_log_w)
    with_derivative = terms.log_h.ndim == 0 and terms.log_h.requires_grad and torch.is_grad_enabled()
    log_sum, *_ = LogSum.apply(passes, with_derivative, *terms)
    return log_sum + max_log_w


class LogSum(torch.autograd.Function):
    """`Passes.log_sums`. The backward pass visits the pairs again, unless a scalar bandwidth is all it needs."""

    @staticmethod
    def forward(passes: Passes, with_derivative: bool, *tensors: Any) -> Tensors:  # type: ignore[override]
        return tuple(passes.log_sums(Terms(*tensors), with_derivative))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.passes, _, *tensors = inputs
        log_sum, *derivatives = output
        ctx.n_outputs = len(output)
        ctx.mark_non_differentiable(*derivatives)
        save_for_both_modes(ctx, *tensors, log_sum, derivatives[0] if derivatives else None)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        *tensors, log_sum, derivative = ctx.saved_tensors
        terms = Terms(*tensors)
        needs_grad = ctx.needs_input_grad[-N_TERMS:]
        if grad is None or is_batched_by_autograd(grad):  # neither is for a back end
            return None, None, *_by_blocks(terms, ctx.passes.kernel).vjp(terms, [grad], needs_grad)

        wanted = [index for index in (X, Y, LOG_H) if needs_grad[index]]
        found = Gradients.apply(ctx.passes, wanted, *terms, grad, log_sum.detach(), derivative)
        gradients = dict(zip(wanted, found, strict=True))
        return None, None, *(gradients.get(index) for index in range(N_TERMS))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        terms = Terms(*ctx.saved_tensors[:N_TERMS])
        (tangent,) = _by_blocks(terms, ctx.passes.kernel).jvp(terms, tangents[-N_TERMS:])
        return (tangent, None)[: ctx.n_outputs]

    @staticmethod
    def vmap(info: Any, in_dims: InDims, *arguments: Any) -> tuple[Tensors, int]:
        passes, with_derivative, *tensors = arguments
        settings = (replace(passes, memo=None), with_derivative)
        return _map_batch(LogSum, settings, tensors, in_dims[2:], info.batch_size, is_rowwise=True), 0


class Gradients(torch.autograd.Function):
    """`Passes.gradients`, as a function of the terms and of `grad`.

    The log sums and their derivatives only spare the back end work: the blocks compute their own.
    """

    @staticmethod
    def forward(passes: Passes, wanted: list[int], *tensors: Any) -> Tensors:  # type: ignore[override]
        grad, log_sum, derivative = tensors[N_TERMS:]
        return tuple(passes.gradients(Terms(*tensors[:N_TERMS]), grad, log_sum, derivative, wanted))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.passes, ctx.wanted, *variables, _, _ = inputs
        save_for_both_modes(ctx, *variables)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        variables = ctx.saved_tensors
        function = _gradients_by_blocks(variables, ctx.passes.kernel, ctx.wanted)
        return None, None, *function.vjp(variables, grads, ctx.needs_input_grad[2:-2]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensors:
        variables = ctx.saved_tensors
        return _gradients_by_blocks(variables, ctx.passes.kernel, ctx.wanted).jvp(variables, tangents[2:-2])

    @staticmethod
    def vmap(info: Any, in_dims: InDims, *arguments: Any) -> tuple[Tensors, int]:
        passes, wanted, *tensors = arguments
        settings = (replace(passes, memo=None), wanted)
        return _map_batch(Gradients, settings, tensors, in_dims[2:], info.batch_size, is_rowwise=wanted == [X]), 0


def _by_blocks(terms: Terms, kernel: RadialKernel) -> BlockSum:
    """Return the log sums as a function of the terms, in blocks of rows whose pairs take no more than the points."""
    n_points, dim = terms.y.shape
    n_rows = n_points if terms.x is None else len(terms.x)
    by_product = dense.product_pays(terms.y, kernel) and _is_near_origin(terms)
    row_elements = n_points if by_product else n_points * dim
    point_elements = (n_rows + n_points) * dim
    height = min(n_rows, max(BLOCK_ELEMENTS, point_elements) // row_elements)

    def term(rows: slice, x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None) -> Tensors:
        if x is None:
            x = y
            skip = torch.arange(n_points, device=y.device)
        scaled_x = dense.in_bandwidths(x[rows], log_h)
        scaled_y = dense.in_bandwidths(y, log_h)
        rows_skip = None if skip is None else skip[rows]
        log_sums = dense.log_row_sums(dense.log_terms(scaled_x, scaled_y, log_w, rows_skip, kernel, by_product))
        return (torch.nn.functional.pad(log_sums, (rows.start, n_rows - rows.stop)),)

    blocks = [slice(top, min(top + height, n_rows)) for top in range(0, n_rows, height)]
    return BlockSum(term, blocks, N_TERMS, elements=max(height * row_elements, point_elements))


def _gradients_by_blocks(variables: tuple[Any, ...], kernel: RadialKernel, wanted: list[int]) -> BlockSum:
    return _by_blocks(Terms(*variables[:N_TERMS]), kernel).pulled_back(wanted, given=[0])


def _is_near_origin(terms: Terms) -> bool:
    """Say whether a product is known to be accurate for every row, in every member of a `vmap`'s batch."""
    if torch.compiler.is_compiling():
        return False
    rows = terms.y if terms.x is None else terms.x
    square_norms = (rows.detach() / terms.log_h.detach().exp()).square().sum(1)
    plain = torch.func.debug_unwrap(square_norms)
    has_values = type(plain) is Tensor  # PyTorch 2.7 passes fake tensors without saying that it compiles
    return has_values and float(plain.max()) < dense.MAX_SQUARE_NORM


def _map_batch(
    function: type[torch.autograd.Function],
    settings: tuple[Any, ...],
    tensors: list[Any],
    in_dims: InDims,
    batch_size: int,
    is_rowwise: bool,
) -> Tensors:
    """Apply `LogSum` or `Gradients` to each member of a batch, and return the outputs with the batch first.

    Args:
        function: The function.
        settings: Its arguments that are not tensors.
        tensors: Its other arguments: the terms, and then any that have an entry for each row.
        in_dims: The tensors' batch dimensions.
        batch_size: The number of members.
        is_rowwise: Whether each row of the outputs depends on its own query alone. Members that share their
            points then go through the back end together.
    """
    batches = list(zip(tensors, in_dims, strict=True))
    shares_points = all(dim is None for dim in in_dims[SHARED_BY_ROWS])
    if is_rowwise and shares_points and tensors[X] is not None:
        x, *per_row = (_as_rows(*batch, batch_size) for batch in [batches[X], *batches[SHARED_BY_ROWS.stop :]])
        outputs = function.apply(*settings, x, *tensors[SHARED_BY_ROWS], *per_row)
        return tuple(output.unflatten(0, (batch_size, -1)) for output in outputs)

    members = []
    for member in range(batch_size):
        own_tensors = [tensor if dim is None else tensor.select(dim, member) for tensor, dim in batches]
        members.append(function.apply(*settings, *own_tensors))
    return tuple(torch.stack(outputs) for outputs in zip(*members, strict=True))


def _as_rows(tensor: Tensor | None, dim: int | None, batch_size: int) -> Tensor | None:
    """Return the rows of all members of a batch, one member after the other."""
    if tensor is None:
        return None
    if dim is None:
        return tensor.expand(batch_size, *tensor.shape).flatten(0, 1)
    return tensor.movedim(dim, 0).flatten(0, 1)
