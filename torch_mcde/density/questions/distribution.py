"""Some columns of a density, perhaps given others, as a ``torch.distributions.Distribution``."""

import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_mcde import inputs
from torch_mcde.core.mixture import Conditional
from torch_mcde.density.questions.columns import Columns
from torch_mcde.inputs import Data, saturating_cast


class ColumnDistribution(Distribution):
    """What ``marginal`` and ``conditional`` return. All results are exact, and those of the module at that call.

    Its ``batch_shape`` is that of the given rows, or ``()`` for a marginal. Its ``event_shape`` is ``()`` for one
    column, and ``(K,)`` for a list of K. Values broadcast against the batch, as for any distribution of torch.

    `log_prob`, `cdf`, `mean` and `variance` are differentiable in the values, the given rows and the bandwidth.

    Examples:
        >>> from torch_mcde import AdaptiveDensity
        >>> density = AdaptiveDensity().fit(torch.randn(200, 3))
        >>> first = density.conditional(0, given=torch.zeros(7, 2))
        >>> first.mean.shape, first.sample((5,)).shape, first.quantile([0.05, 0.95]).shape
        (torch.Size([7]), torch.Size([5, 7]), torch.Size([2, 7]))
    """

    arg_constraints = {}  # noqa: RUF012

    def __init__(
        self, conditional: Conditional, columns: Columns, batch_shape: tuple[int, ...], is_scalar: bool
    ) -> None:
        event_shape = () if is_scalar else (len(columns.all),)
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)
        self._conditional = conditional
        self._columns = columns

    def __repr__(self) -> str:
        labels = [self._columns.label(position) for position in self._columns.all]
        names = f"columns={labels}, " if self._columns.names else ""
        return (
            f"ColumnDistribution({names}batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError("A marginal or a conditional cannot be saved. Save its density, and ask that again.")

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector if self.event_shape else constraints.real

    def log_prob(self, value: Data) -> Tensor:
        """Return the log density of ``(..., *event_shape)`` values, or of a data frame's rows."""
        return self._for_each_row(self._conditional.log_prob, self._events(value))

    @property
    def mean(self) -> Tensor:
        """``(*batch_shape, *event_shape)``."""
        return self._cast(self._conditional.mean()).view(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        """``(*batch_shape, *event_shape)``. Heavy tails can make it huge; `quantile` says more about them."""
        return self._cast(self._conditional.variance()).view(self.batch_shape + self.event_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] | int = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draw ``(*sample_shape, *batch_shape, *event_shape)`` values.

        Args:
            sample_shape: A shape, or a number of draws.
            generator: The source of randomness. None takes torch's global one.
        """
        sizes = sample_shape if isinstance(sample_shape, Sequence) else [sample_shape]
        shape = [inputs.check_count("sample_shape", size, 0) for size in sizes]
        samples = self._conditional.sample(math.prod(shape), inputs.numpy_rng(generator))
        return self._cast(samples).transpose(0, 1).reshape((*shape, *self.batch_shape, *self.event_shape))

    def cdf(self, value: Data) -> Tensor:
        """Return the probability that the one column is at most ``value``."""
        self._require_one_column("cdf")
        return self._for_each_row(lambda x: self._conditional.cdf(x[:, :, 0]), self._events(value))

    def icdf(self, value: Data) -> Tensor:
        """Return the quantiles at levels that broadcast against the batch."""
        self._require_one_column("A quantile")
        levels = inputs.as_floats(value, "The levels", self._columns.points.device)
        if bool(((levels < 0) | (levels > 1)).any()):
            raise ValueError(f"The levels must be in [0, 1] (got {levels.min():g} to {levels.max():g}).")
        levels = levels.to(self._columns.points.device)[..., None]
        quantiles = self._for_each_row(lambda p: self._conditional.quantile(p[:, :, 0]), levels)
        return quantiles.view(quantiles.shape + self.event_shape)

    def quantile(self, levels: Data) -> Tensor:
        """Return the one column's quantiles at every level for every given row, with the levels first.

        Args:
            levels: A number in [0, 1], or ``(L,)`` of them. ``[0.05, 0.95]`` gives a 90% prediction interval.

        Returns:
            ``(L, *batch_shape, *event_shape)`` values, or without the ``L`` for a number.
        """
        levels = inputs.as_floats(levels, "The levels", self._columns.points.device)
        return self.icdf(levels.reshape(levels.shape + (1,) * len(self.batch_shape)))

    def entropy(self) -> Tensor:
        raise NotImplementedError("The entropy of a mixture has no closed form. Average -log_prob over samples.")

    def expand(self, batch_shape: Sequence[int], _instance: Distribution | None = None) -> Distribution:
        raise NotImplementedError("The batch is that of the given rows. Expand those, and ask again.")

    def _require_one_column(self, what: str) -> None:
        if len(self._columns.all) > 1:
            raise ValueError(f"{what} needs one column, but this has {len(self._columns.all)}. Ask for each alone.")

    def _events(self, value: Data) -> Tensor:
        """Return checked values as ``(..., K)``."""
        if not self.event_shape and not inputs.is_frame(value):
            value = inputs.as_floats(value, "The query", self._columns.points.device)[None, ..., None]
            rows, shape = self._columns.rows(value)
            return rows.view(*shape[1:], 1)
        rows, shape = self._columns.rows(value)
        return rows.reshape(*shape, rows.shape[1])

    def _for_each_row(self, function: Callable[[Tensor], Tensor], events: Tensor) -> Tensor:
        """Broadcast events against the batch, and apply a function from ``(M, V, K)`` events to ``(M, V)`` results."""
        batch = self.batch_shape
        try:
            shape = torch.broadcast_shapes(events.shape[:-1], batch)
        except RuntimeError:
            raise ValueError(
                f"Values of shape {tuple(events.shape[:-1])} do not broadcast against {tuple(batch)} given rows. "
                "To take every value for every row, add an axis, as in values[:, None]."
            ) from None
        row_axes = [axis - len(batch) for axis, size in enumerate(batch) if size != 1]
        first_axes = list(range(len(row_axes)))
        events = events.expand(*shape, -1).movedim([axis - 1 for axis in row_axes], first_axes)
        n_values = math.prod(events.shape[len(row_axes) : -1])
        results = function(events.reshape(batch.numel(), n_values, events.shape[-1]))
        return self._cast(results).reshape(events.shape[:-1]).movedim(first_axes, row_axes)

    def _cast(self, values: Tensor) -> Tensor:
        return saturating_cast(values, self._columns.points.dtype)
