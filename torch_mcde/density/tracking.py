"""How a density module's `FittedDensity` follows its tensors, and how its tensors take a new one."""

import contextlib
import dataclasses
import operator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_mcde.core.interpolation import INTERPOLATIONS, FunctionOfKDE
from torch_mcde.density import probes
from torch_mcde.density.compiled import Keyed
from torch_mcde.density.coordinate_buffers import Preprocess
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.options import Options
from torch_mcde.density.point_set import PointSet, parameter_vector
from torch_mcde.density.questions import Questions
from torch_mcde.density.quick import QuickDensity
from torch_mcde.density.stream import Lag, append_rows, catch_up
from torch_mcde.inputs import (
    Queue,
    check_export_mode,
    constant_when_compiled,
    is_exporting,
    is_forward_mode,
    is_transformed,
    outside_transforms,
    unwrapped,
)
from torch_mcde.inputs.torch_compat import assert_in_program, own_buffers, own_modules, own_parameters
from torch_mcde.state import NOT_READY_FOR_EXPORT, Snapshot, version_1

_OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))
SAVED_OPTIONS = tuple(name for name in _OPTION_NAMES if name != "backend")  # that one belongs to the machine

_option_values = operator.attrgetter(*_OPTION_NAMES)


class _View(NamedTuple):
    """A fitted density, and the state of the module that it was taken from."""

    fitted: FittedDensity
    option_values: tuple[object, ...]
    of_buffers: Snapshot
    of_all_tensors: Snapshot


class TrackedDensity(Keyed, Questions):
    """The half of `MCDEDensity` that keeps its state and its fitted density in step."""

    _derived = ("_view", "_quick", "_lag", "_queues")

    frame: Preprocess
    log_bandwidth: nn.Parameter
    log_sharpness: nn.Parameter
    points: Tensor
    weights: Tensor
    anchor: Tensor
    known_normalizer: Tensor  # saved, so that a loaded module scores as it did without sampling again
    known_probes: Tensor  # of the density that it belongs to; zeros if it belongs to none

    _streams = False  # whether `update` has been called, so that the buffers change
    _view: _View | None
    _quick: tuple[FittedDensity, QuickDensity | None] | None  # the quick path of that density, if it has one
    _lag: Lag | None  # from an update, until the density has caught up
    _queues: tuple[Queue, Queue] | None  # behind the buffers of the points and the weights

    @property
    def options(self) -> Options:
        """The settings as they are now."""
        return Options(*[getattr(self, name) for name in _OPTION_NAMES])

    @property
    def is_fitted(self) -> bool:
        """Whether the module has points, from `fit`, `update` or a loaded state. Until then, queries raise."""
        return self._points.numel() > 0

    @property
    def _points(self) -> Tensor:
        """`points`, without the microseconds that a module takes to find a buffer."""
        return own_buffers(self)["points"]

    # From the tensors to the fitted density

    def fitted_density(self) -> FittedDensity:
        """Return the immutable view of the module as it is now. It is for the package's own use.

        Without gradients this is the same object until something changes. With them, its results are
        differentiable in the module's tensors.
        """
        self._require_fit()
        if is_exporting():
            return self._exported_density()
        if is_transformed():
            self._require_function_of_kde("torch.func")
        fitted = self._current_density()
        if not (torch.is_grad_enabled() or is_transformed() or is_forward_mode()):
            return fitted
        return fitted.differentiable_in(self.points, self.log_bandwidth, self.log_sharpness)

    def _require_function_of_kde(self, tool: str) -> None:
        if not issubclass(INTERPOLATIONS[self.options.interpolation], FunctionOfKDE):
            raise ValueError(f'{tool} needs interpolation="smooth" or "kde".')

    def _tensors(self) -> list[Any]:
        """Return what the density depends on: its setup, then its centre, points, weights and two parameters.

        Every query asks, and the registries are quicker than a module's attributes.
        """
        buffers = own_buffers(self)
        frame = own_modules(self)["frame"]
        parameters = own_parameters(self)
        if "log_bandwidth" not in parameters or "log_sharpness" not in parameters:  # as under a parametrisation
            parameters = {"log_bandwidth": self.log_bandwidth, "log_sharpness": self.log_sharpness}
        center, *setup = frame.tensors
        main = (buffers["points"], buffers["weights"], parameters["log_bandwidth"], parameters["log_sharpness"])
        return [buffers["anchor"], *setup, center, *main]

    def _current_density(self) -> FittedDensity:
        return self._lagging_density() if self.training else self._caught_up()

    def _caught_up(self) -> FittedDensity:
        fitted = self._lagging_density()
        if self._lag is not None:
            with outside_transforms(grad=False):
                fitted, _ = catch_up(fitted, self._lag)
                self.hold(fitted)
        return fitted

    def _lagging_density(self) -> FittedDensity:
        with outside_transforms(grad=False):
            return self._density_of(list(map(unwrapped, self._tensors())))

    def _density_of(self, tensors: list[Tensor]) -> FittedDensity:
        view = self._view
        same_options = view is not None and view.option_values == _option_values(self)
        if view is not None and same_options and view.of_all_tensors.matches(tensors):
            return view.fitted

        *buffers, log_bandwidth, log_sharpness = tensors
        if view is None:  # the state was loaded
            copies = (log_bandwidth.detach().clone(), log_sharpness.detach().clone())
            fitted = FittedDensity(self._copy_point_set(), *copies)
            if self._saved_normalizer_belongs_to(fitted):
                fitted = fitted.with_normalizer(unwrapped(self.known_normalizer))
        elif same_options and view.of_buffers.matches(buffers):
            fitted = view.fitted.with_parameters(log_bandwidth, log_sharpness)
        else:
            fitted = view.fitted.with_point_set(self._copy_point_set()).with_parameters(log_bandwidth, log_sharpness)
            was_overwritten = view.of_buffers.is_of(buffers) and not fitted.point_set.has_setup_of(
                view.fitted.point_set
            )
            if self._streams and was_overwritten and self._lag is None:  # with another copy's store, which may lag
                self._lag = dataclasses.replace(Lag.none_yet(fitted), new_rows=1)
        self._remember(fitted)
        return fitted

    def _copy_point_set(self) -> PointSet:
        self.frame.follow_flat_buffer()
        points, weights, anchor = (unwrapped(x).detach().clone() for x in (self.points, self.weights, self.anchor))
        return PointSet(self.options, points, weights, self.frame.coordinates(), anchor)

    def _remember(self, fitted: FittedDensity) -> None:
        *setup, center, points, weights, log_bandwidth, log_sharpness = map(unwrapped, self._tensors())
        of_buffers = Snapshot([center, points, weights], minor=setup)
        of_all_tensors = Snapshot([center, points, weights, log_bandwidth, log_sharpness], minor=setup)
        self._view = _View(fitted, _option_values(self), of_buffers, of_all_tensors)

    def _quick_log_prob(self, rows: Tensor) -> Tensor | None:
        """Return `QuickDensity.log_prob`. It compares the tensors' values with the view's itself, to wait only once."""
        tensors = self._tensors()
        points, _, log_bandwidth, log_sharpness = tensors[-4:]
        if points.requires_grad or is_forward_mode():
            return None

        def attempt(view: _View) -> Tensor | None:
            quick = self._quick_density(view.fitted)
            return None if quick is None else quick.log_prob(rows, log_bandwidth, log_sharpness, view.of_all_tensors)

        last = self._view
        seems_current = last is not None and last.of_all_tensors.has_marks_of(tensors) and not self._must_catch_up
        if last is not None and seems_current and last.option_values == _option_values(self):
            log_prob = attempt(last)
            if log_prob is not None:
                return log_prob

        self._current_density()
        assert self._view is not None
        return None if self._view is last else attempt(self._view)

    def _quick_density(self, fitted: FittedDensity) -> QuickDensity | None:
        last = self._quick
        if last is None or last[0] is not fitted:
            with outside_transforms(grad=False):
                last = (fitted, QuickDensity.of(fitted))
            self._quick = last
        return last[1]

    @property
    def _must_catch_up(self) -> bool:
        return self._lag is not None and not self.training

    def _exported_density(self) -> FittedDensity:
        """Return a view for ``torch.export`` to trace. The program cannot sample, so its normaliser is a constant."""
        self._require_function_of_kde("torch.export")
        last = self.settled_density()
        point_set = PointSet(self.options, self.points, self.weights, self.frame.coordinates(), self.anchor)
        return FittedDensity(point_set, self.log_bandwidth, self.log_sharpness, last.memo)

    def settled_density(self) -> FittedDensity:
        """Return the last view, of real tensors, while ``torch.export`` traces. It is for the package's own use."""
        check_export_mode()
        if self._view is None or self._view.fitted.known_normalizer is None or not self._is_settled():
            raise RuntimeError(NOT_READY_FOR_EXPORT)
        last = self._view.fitted
        same_parameters = (last.parameter_vector == parameter_vector(self.log_bandwidth, self.log_sharpness)).all()
        assert_in_program(same_parameters, NOT_READY_FOR_EXPORT)
        return last

    @constant_when_compiled
    def _is_settled(self) -> bool:
        """Say whether the module is as in its last view, without touching a tensor that is traced."""
        if self._view is None or self._lag is not None:
            return False
        return self._view.option_values == _option_values(self) and self._view.of_all_tensors.counts_no_change()

    # From a fitted density to the tensors

    def hold(self, fitted: FittedDensity) -> None:
        """Make a fitted density the module's state, options included. It is for the package's own use."""
        point_set = fitted.point_set
        for name in SAVED_OPTIONS:
            setattr(self, name, getattr(point_set.options, name))
        self.frame.hold(point_set.coordinates)
        self._assign(points=point_set.points, weights=point_set.weights, anchor=point_set.anchor)
        self._assign(log_bandwidth=fitted.log_bandwidth, log_sharpness=fitted.log_sharpness)
        self._record_normalizer(fitted)
        self._lag = None
        self._queues = None
        self._remember(fitted)

    def _append(self, rows: Tensor, capacity: int) -> None:
        """Add checked rows to a fitted module. Unless the density catches up, only they are copied."""
        old = self._current_density()
        if not len(rows) and len(old.points) <= capacity:
            return
        fitted, lag = append_rows(old, self._lag or Lag.none_yet(old), rows, capacity)
        if fitted.coordinates is old.coordinates:
            self._append_to_buffers(rows, rows.new_full((len(rows),), lag.weight), capacity)
            if old.stand_in is None:
                self._record_normalizer(fitted)
            self._remember(fitted)
        else:
            self.hold(fitted)
        self._lag = lag

    def _append_to_buffers(self, rows: Tensor, weights: Tensor, capacity: int) -> None:
        queues = self._queues
        if queues is None or queues[0].rows is not self.points or queues[1].rows is not self.weights:
            queues = (Queue(self.points.detach()), Queue(self.weights.detach()))
        self._queues = (queues[0].appended(rows, capacity), queues[1].appended(weights, capacity))
        points, self.weights = (queue.rows for queue in self._queues)
        self.points = points.detach().requires_grad_() if self.points.requires_grad else points

    @property
    def lag(self) -> Lag | None:
        """How far the density is behind its rows. It is for the package's own use."""
        return self._lag

    @torch.no_grad()
    def take_store_of(self, other: "TrackedDensity") -> None:
        """Take all of another module's state but its parameters and device. It is for the package's own use."""
        if not other.is_fitted:
            return
        own = self if self.is_fitted else other
        parameters = {name: parameter.clone() for name, parameter in own.named_parameters()}
        device = self.log_bandwidth.device
        self.hold(other.fitted_density())
        self._assign(**parameters)
        self.to(device)
        self._streams = True
        if other.lag is not None:  # the store's growth is in the parameters that are averaged, and must not count again
            self._lag = dataclasses.replace(other.lag, fitted_weight=float(self.weights.sum()))

    # The saved normaliser. It is written by a fit, by eval() and on saving, and read on first use after loading.

    @property
    def _has_values(self) -> bool:
        return self.is_fitted and not self.points.is_meta and not torch.compiler.is_compiling()

    def _saved_normalizer_belongs_to(self, fitted: FittedDensity) -> bool:
        known_probes = unwrapped(self.known_probes)
        if version_1.is_checksum(known_probes):
            return torch.equal(known_probes, version_1.normalizer_checksum(self))
        is_finite = bool(fitted.parameter_vector.isfinite().all())
        return is_finite and bool(known_probes.any()) and probes.agree(known_probes, fitted.probes)

    def _record_normalizer(self, fitted: FittedDensity) -> None:
        """Write the normaliser to the buffers, if it is known and costly. They keep their shapes either way."""
        values = fitted.known_normalizer
        if values is None or fitted.stand_in is not None or not bool(values[0]):  # log Z is zero for a plain KDE
            self._assign(known_normalizer=fitted.points.new_zeros(3), known_probes=fitted.points.new_zeros(probes.SIZE))
        else:
            self._assign(known_normalizer=values, known_probes=fitted.probes)

    def _settle(self) -> None:
        """Compute and record the normaliser. A density that has none can still be saved; using it raises."""
        if not self._has_values:
            return
        with outside_transforms(grad=False):
            with contextlib.suppress(ValueError):
                self._caught_up().normalizer_values()
            assert self._view is not None
            self._record_normalizer(self._view.fitted)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._settle()
        return super().train(mode)

    def _save_to_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        self._settle()
        super()._save_to_state_dict(*args)  # type: ignore[no-untyped-call]

    def __getstate__(self) -> dict[str, Any]:
        if self._has_values and self._view is not None:  # without a view, the buffers are still as they were loaded
            with contextlib.suppress(ValueError):
                self._caught_up()
            self._record_normalizer(self._view.fitted)
        return super().__getstate__()
