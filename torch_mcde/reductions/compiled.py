"""The kernel sum under `torch.compile`: the passes as custom operators, which a graph calls but does not look into.

Dynamo refuses an autograd function that has a `jvp`, and an operator's own autograd formula does not work under
`torch.func`. So Dynamo is told to pass over `compiled_log_sum`. The next stage traces it, with the same autograd
functions as in eager mode, down to the operators.
"""

from typing import Any

import torch
from torch import Tensor

from torch_mcde.inputs.torch_compat import custom_op
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions.autograd import log_sum_on_backend
from torch_mcde.reductions.passes import Passes, Terms


@torch.compiler.allow_in_graph
def compiled_log_sum(
    x: Tensor | None,
    y: Tensor,
    log_h: Tensor,
    log_w: Tensor,
    skip: Tensor | None,
    kernel: str,
    metric: str,
    backend: str,
    dtype: torch.dtype,
) -> Tensor:
    """Return `Reducer.log_sum`, from arguments that a graph can hold."""
    passes = OperatorPasses(RadialKernel(kernel, metric), backend, dtype)
    return log_sum_on_backend(passes, Terms(x, y, log_h, log_w, skip))


class OperatorPasses(Passes):
    """Runs each pass through its operator."""

    def log_sums(self, terms: Terms, with_derivative: bool) -> list[Tensor]:
        return log_sums(*terms, with_derivative, *self._settings)

    def gradients(
        self, terms: Terms, grad: Tensor, log_sum: Tensor, derivative: Tensor | None, wanted: list[int]
    ) -> list[Tensor]:
        return gradients(*terms, grad, log_sum, derivative, wanted, *self._settings)

    @property
    def _settings(self) -> tuple[str, str, str, torch.dtype]:
        return self.kernel.kernel_name, self.kernel.metric_name, self.backend, self.dtype


@custom_op("torch_mcde::log_sums")
def log_sums(
    x: Tensor | None,
    y: Tensor,
    log_h: Tensor,
    log_w: Tensor,
    skip: Tensor | None,
    with_derivative: bool,
    kernel: str,
    metric: str,
    backend: str,
    dtype: torch.dtype,
) -> list[Tensor]:
    """`Passes.log_sums`."""
    passes = Passes(RadialKernel(kernel, metric), backend, dtype, checks_points=True)
    outputs = passes.log_sums(Terms(x, y, log_h, log_w, skip), with_derivative)
    return [output.contiguous() for output in outputs]


@custom_op("torch_mcde::gradients")
def gradients(
    x: Tensor | None,
    y: Tensor,
    log_h: Tensor,
    log_w: Tensor,
    skip: Tensor | None,
    grad: Tensor,
    log_sum: Tensor,
    derivative: Tensor | None,
    wanted: list[int],
    kernel: str,
    metric: str,
    backend: str,
    dtype: torch.dtype,
) -> list[Tensor]:
    """`Passes.gradients`."""
    passes = Passes(RadialKernel(kernel, metric), backend, dtype)
    outputs = passes.gradients(Terms(x, y, log_h, log_w, skip), grad, log_sum, derivative, wanted)
    return [output.contiguous() for output in outputs]


@log_sums.register_fake
def _shapes_of_log_sums(
    x: Tensor | None, y: Tensor, log_h: Tensor, log_w: Tensor, skip: Tensor | None, with_derivative: bool, *_: object
) -> list[Tensor]:
    rows = y if x is None else x
    n_outputs = 2 if with_derivative else 1
    return [y.new_empty(rows.shape[0]) for _ in range(n_outputs)]


@gradients.register_fake
def _shapes_of_gradients(*arguments: Any) -> list[Tensor]:
    *tensors, wanted, _kernel, _metric, _backend, _dtype = arguments
    return [tensors[index].new_empty(tensors[index].shape) for index in wanted]
