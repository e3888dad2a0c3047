"""`MCDEDensity`: the estimator as an ``nn.Module``."""

import contextlib
import dataclasses
import math
from typing import Any, Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.core import walks
from torch_mcde.core.bounds import BoundaryName, BoundsArgument, check_bounds
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation import INTERPOLATIONS, FunctionOfKDE, InterpolationName
from torch_mcde.core.preprocessing import PreprocessName
from torch_mcde.density import probes
from torch_mcde.density.coordinate_buffers import Preprocess
from torch_mcde.density.distribution import DensityDistribution
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.fitting import append_rows, fit_density
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.density.options import Options
from torch_mcde.density.point_set import PointSet, parameter_vector
from torch_mcde.density.search.bandwidth import RuleName
from torch_mcde.density.search.curve import CurveName, loss_curve
from torch_mcde.inputs import Data, eager, outside_inference_mode, saturating_cast
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName
from torch_mcde.reductions import BackendName
from torch_mcde.state import NotFittedError, Snapshot, Stored, version_1

DEFAULT_CAPACITY = 4096

_OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))
_SAVED_OPTIONS = tuple(name for name in _OPTION_NAMES if name != "backend")  # that one belongs to the machine


class MCDEDensity(Stored):
    """The Markov Chain Density Estimator (De Simone and Morandini, arXiv:2009.03937).

    A chain on the points has the weights ``W_mn = K(d_mn / h) (1 - b δ_mn)`` and the stationary vector
    ``π_m ∝ Σ_n W_mn``. An interpolation extends π to a function ``q``, and the density is ``f = q / ∫ q``.

    Every result follows `log_bandwidth` and `log_sharpness` as they are now, and is differentiable in them.

    Args:
        bandwidth: A rule, or ``h`` itself in preprocessed units.
        kernel: The kernel ``K``.
        metric: The distance ``d``.
        movement_bias: The paper's ``b``, in [0, 1].
        interpolation: ``"smooth"`` is ``KDE ** β``; the others are the paper's.
        preprocess: The affine map under which distances are taken. Densities are in the user's units.
        backend: What computes the sums over pairs.
        seed: Seeds the normaliser's samples and the searches.
        sharpness: β of the smooth interpolation: ``"auto"`` learns it, a number holds it.
        per_dimension: Give each dimension its own bandwidth.
        bounds: For each column, None or ``(low, high)``, where either end may be None.
        boundary: How ``bounds`` are kept: by reflection, or by log and probit transforms.
        n_samples: Samples for a normaliser that is not exact. None chooses by the error.

    Attributes:
        points: The ``(N, D)`` stored rows, in the user's units.
        log_bandwidth: The parameter ``log h``: a scalar, or ``(D,)`` with ``per_dimension``.
        log_sharpness: The parameter ``log β``.

    Examples:
        >>> density = MCDEDensity().fit(torch.randn(500, 2))
        >>> density(torch.zeros(4, 3, 2)).shape
        torch.Size([4, 3])
    """

    _saved = (*_SAVED_OPTIONS, "capacity", "column_names")
    _derived = ("_fitted", "_snapshot")

    points: Tensor
    weights: Tensor
    anchor: Tensor
    known_normalizer: Tensor  # saved, so that a loaded module scores as it did without sampling again
    known_probes: Tensor  # of the density that it belongs to; zeros if it belongs to none
    _fitted: FittedDensity | None
    _snapshot: Snapshot | None  # of the buffers that `_fitted` has copied

    def __init__(
        self,
        *,
        bandwidth: RuleName | float = "nll",
        kernel: KernelName = "gaussian",
        metric: MetricName = "euclidean",
        movement_bias: float = 1.0,
        interpolation: InterpolationName = "smooth",
        preprocess: PreprocessName = "whiten",
        backend: BackendName = "auto",
        seed: int = 0,
        sharpness: Literal["auto"] | float = "auto",
        per_dimension: bool = False,
        bounds: BoundsArgument | None = None,
        boundary: BoundaryName = "reflect",
        n_samples: int | None = None,
    ) -> None:
        super().__init__()
        inputs.check_choice("kernel", kernel, KERNELS)
        inputs.check_choice("metric", metric, METRICS)
        inputs.check_choice("interpolation", interpolation, INTERPOLATIONS)
        inputs.check_choice("preprocess", preprocess, get_args(PreprocessName))
        inputs.check_choice("backend", backend, get_args(BackendName))
        inputs.check_choice("boundary", boundary, get_args(BoundaryName))
        self.kernel = kernel
        self.metric = metric
        self.interpolation = interpolation
        self.preprocess = preprocess
        self.backend = backend
        self.per_dimension = bool(per_dimension)
        self.bandwidth_rule = inputs.rule_or_number("bandwidth", bandwidth, get_args(RuleName))
        self.sharpness_rule = inputs.rule_or_number("sharpness", sharpness, ["auto"])
        if sharpness != "auto" and (interpolation != "smooth" or sharpness < 1):
            raise ValueError(f'sharpness must be at least 1, and needs interpolation="smooth" (got {sharpness}).')
        self.movement_bias = inputs.check_share("movement_bias", movement_bias, closed=True)
        self.seed = inputs.check_count("seed", seed, 0)
        self.n_samples = None if n_samples is None else inputs.check_count("n_samples", n_samples, 100)
        self.learns_sharpness = False
        self.capacity = DEFAULT_CAPACITY
        self.column_names: list[str] = []

        self.frame = Preprocess(check_bounds(bounds), boundary)
        log_bandwidth = 0.0 if isinstance(self.bandwidth_rule, str) else math.log(self.bandwidth_rule)
        self.log_bandwidth = nn.Parameter(torch.tensor(log_bandwidth))
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        for name in ("points", "weights", "anchor", "known_normalizer", "known_probes"):
            self.register_buffer(name, torch.empty(0))

    @property
    def bandwidth(self) -> Tensor:
        """``h``, in preprocessed units."""
        return self.log_bandwidth.exp()

    @property
    def sharpness(self) -> Tensor:
        """β. It is 1 unless the interpolation is smooth."""
        return self.options.log_beta(self.log_sharpness).exp().to(self.log_sharpness.dtype)

    @property
    def options(self) -> Options:
        """The settings as they are now."""
        return Options(*[getattr(self, name) for name in _OPTION_NAMES])

    def extra_repr(self) -> str:
        text = f"bandwidth={self.bandwidth_rule!r}, kernel={self.kernel!r}, interpolation={self.interpolation!r}"
        if self.points.numel():
            text += f", points={tuple(self.points.shape)}"
        return text

    # Fitting

    @eager
    @torch.no_grad()
    def fit(self, x: Data, *, weights: Data | None = None, progress: bool = False) -> Self:
        """Store a detached copy of the rows, and choose the bandwidth and β.

        The module takes the device and dtype of ``x``. If this raises, the module stays as it was.

        Args:
            x: ``(N, D)`` or ``(N,)`` rows, at least three. A data frame's columns must hold numbers, without gaps;
                later frames are matched to them by name.
            weights: ``(N,)`` sample weights. A weight of zero removes a row.
            progress: Show the steps of the search.

        Returns:
            The module.

        Examples:
            >>> MCDEDensity(bandwidth="scott").fit(torch.randn(200, 3)).points.shape
            torch.Size([200, 3])
        """
        x, column_names = numbers_by_name(x)
        rows = inputs.as_rows(x, "x", self.points.device).detach()
        weights = inputs.as_weights(weights, rows)
        with tqdm(desc="Fitting the density", unit=" steps", disable=not progress) as bar:
            fitted = fit_density(rows, weights, self.options, self.frame.support, progress=bar.update)
        fitted.normalizer_values()  # if the density cannot be normalised, the fit fails
        self.hold(fitted)
        self.column_names = column_names
        return self

    @eager
    @torch.no_grad()
    def update(self, batch: Data, *, capacity: int | None = None) -> Self:
        """Append detached rows, drop the oldest beyond ``capacity``, and refit the preprocessing.

        It does nothing in eval mode. On an unfitted module the first batch chooses the bandwidth, and β stays
        at 1, where ``Z`` is free.

        Args:
            batch: ``(..., D)`` rows.
            capacity: The most rows to keep. It defaults to its last value, at first 4,096, or to the present
                size if that is larger.

        Returns:
            The module.

        Examples:
            >>> layer = MCDEDensity()
            >>> for batch in torch.randn(5, 64, 2):
            ...     layer = layer.update(batch, capacity=100)
            >>> len(layer.points)
            100
        """
        if not self.training:
            return self
        if capacity is None:
            capacity = max(self.capacity, len(self.points))
        capacity = inputs.check_count("capacity", capacity, inputs.MIN_ROWS)

        batch, column_names = numbers_by_name(batch, self.column_names)
        if self.points.numel():
            rows, _ = inputs.as_queries(batch, self.points)
            fitted = append_rows(self.fitted_density(), rows, capacity)
        else:
            rows = inputs.as_rows(batch, "The first batch", self.points.device).detach()[-capacity:]
            weights = inputs.as_weights(None, rows)
            fitted = fit_density(rows, weights, self.options, self.frame.support, may_learn_sharpness=False)
            self.column_names = column_names
        self.capacity = capacity
        self.hold(fitted)
        return self

    # The density

    def forward(self, q: Data) -> Tensor:
        """Calling the module gives `log_prob`."""
        return self.log_prob(q)

    @eager
    def log_prob(self, q: Data) -> Tensor:
        """Return the log density ``log f``, in the units of the data.

        Args:
            q: ``(..., D)`` queries, on the module's device.

        Returns:
            ``(...)`` values, which are -inf outside the support.

        Examples:
            >>> density = MCDEDensity().fit(torch.randn(2000))
            >>> round(density.log_prob(0.0).exp().item(), 1)  # 1 / √(2π)
            0.4
        """
        fitted = self.fitted_density()
        q, _ = numbers_by_name(q, self.column_names)
        rows, shape = inputs.as_queries(q, fitted.points)
        return saturating_cast(fitted.log_prob(rows), rows.dtype).reshape(shape)

    @eager
    def fitted_log_prob(self) -> Tensor:
        """Return the ``(N,)`` log density at the stored points, each one's own weight reduced by ``b``.

        Examples:
            >>> MCDEDensity().fit([0.0, 0.1, 0.2, 0.3, 4.0]).fitted_log_prob().argmin()
            tensor(4)
        """
        return saturating_cast(self.fitted_density().log_prob_of_points(), self.points.dtype)

    @eager
    def nll(self) -> Tensor:
        """Return the loss ``-Σ_m w_m log f(x_m) / Σ_m w_m``, the paper's equation 2.7 over N.

        Examples:
            >>> density = MCDEDensity(bandwidth=0.01).fit(torch.randn(200, 2))
            >>> density.nll().backward()
            >>> bool(density.log_bandwidth.grad < 0)  # a wider kernel would be better
            True
        """
        return saturating_cast(self.fitted_density().nll(), self.points.dtype)

    @eager
    def normalizer(self) -> Normalizer:
        """Return ``log Z = log ∫ q`` with its standard error and effective sample size. ``q`` is scaled as a KDE.

        Examples:
            >>> MCDEDensity(sharpness=1).fit(torch.randn(50, 2)).normalizer().constant.item()
            1.0
        """
        log_z, stderr, ess = self.fitted_density().normalizer()
        return Normalizer(log_z.to(self.points.dtype), stderr, ess)

    @eager
    @torch.no_grad()
    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw from the density.

        Args:
            n: The number of rows.
            generator: The source of randomness. None takes torch's global one.

        Returns:
            ``(n, D)`` rows, without a gradient.

        Examples:
            >>> MCDEDensity().fit(torch.randn(100, 2)).sample(5).shape
            torch.Size([5, 2])
        """
        fitted = self.fitted_density()
        return fitted.sample(inputs.check_count("n", n, 0), _numpy_rng(generator))

    def distribution(self) -> DensityDistribution:
        """Return a ``torch.distributions.Distribution`` with events of shape ``(D,)``, which follows this module.

        Examples:
            >>> MCDEDensity().fit(torch.randn(100, 2)).distribution().sample((4, 3)).shape
            torch.Size([4, 3, 2])
        """
        self._require_fit()
        return DensityDistribution(self.log_prob, self.sample, self.points.shape[1])

    @eager
    @torch.no_grad()
    def loss_curve(self, bandwidths: Data, *, rule: CurveName = "nll") -> Tensor:
        """Return a rule's loss at each bandwidth, in the units of the data. The module does not change.

        Args:
            bandwidths: ``(B,)`` values of ``h``, or ``(B, D)`` with ``per_dimension``.
            rule: ``"nll"`` is `nll` at the present β. The others are the leave-one-out and the 5-fold loss of the KDE.

        Returns:
            ``(B,)`` losses.

        Examples:
            >>> density = MCDEDensity().fit(torch.randn(300))
            >>> density.loss_curve([0.003, 0.3, 30.0], rule="loo").argmin()
            tensor(1)
        """
        inputs.check_choice("rule", rule, get_args(CurveName))
        fitted = self.fitted_density()
        grid = inputs.as_floats(bandwidths, "bandwidths", self.points.device).to(self.points)
        return loss_curve(fitted, grid, rule)

    # The chain

    @eager
    def log_stationary(self) -> Tensor:
        """Return ``log π``, the log of `stationary`, which stays finite where π underflows."""
        fitted = self.fitted_density()
        return saturating_cast(fitted.chain.log_stationary(fitted.log_h), self.points.dtype)

    def stationary(self) -> Tensor:
        """Return the chain's ``(N,)`` stationary vector ``π_m = Σ_n W_mn / Σ_mn W_mn``.

        Examples:
            >>> density = MCDEDensity().fit(torch.randn(50, 2))
            >>> pi = density.stationary()
            >>> torch.allclose(pi @ density.transition_matrix(), pi)
            True
        """
        return self.log_stationary().exp()

    @eager
    def transition_matrix(self) -> Tensor:
        """Return the ``(N, N)`` matrix ``Q_mn = W_mn / Σ_n W_mn`` of equation 2.2, for at most 5,000 points."""
        fitted = self.fitted_density()
        return walks.transition_matrix(fitted.chain, fitted.log_h).to(self.points.dtype)

    @eager
    @torch.no_grad()
    def walk(self, steps: int, *, start: int | None = None, generator: torch.Generator | None = None) -> Tensor:
        """Run the chain. No matrix is built, so it works at any size.

        Args:
            steps: The number of moves.
            start: The index of the point to start from. None draws it from π.
            generator: The source of randomness. None takes torch's global one.

        Returns:
            The ``(steps,)`` indices of the points that the chain visits after ``start``.

        Examples:
            >>> MCDEDensity(bandwidth=0.02).fit([0.0, 0.1, 5.0, 5.1]).walk(4, start=0)
            tensor([1, 0, 1, 0])
        """
        fitted = self.fitted_density()
        size = len(fitted.points)
        steps = inputs.check_count("steps", steps, 0)
        if start is not None and inputs.check_count("start", start, 0) >= size:
            raise ValueError(f"start must be the index of one of the {size} points (got {start}).")
        return walks.walk(fitted.chain, fitted.log_h, steps, start, _numpy_rng(generator))

    # The fitted density follows the tensors

    def fitted_density(self) -> FittedDensity:
        """Return the immutable view of the module as it is now. It is for the package's own use.

        Without gradients this is the same object until something changes. With them, its results are
        differentiable in the module's tensors.
        """
        self._require_fit()
        if torch.compiler.is_exporting():
            return self._exported_density()
        fitted = self._current_density()
        if not torch.is_grad_enabled():
            return fitted
        return fitted.differentiable_in(self.points, self.log_bandwidth, self.log_sharpness)

    def _require_fit(self) -> None:
        if not self.points.numel():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(x) first.")

    @property
    def _watched_tensors(self) -> list[Tensor]:
        return [self.points, self.weights, self.anchor, *self.frame.tensors]

    def _copy_point_set(self) -> PointSet:
        points, weights, anchor = (tensor.detach().clone() for tensor in (self.points, self.weights, self.anchor))
        return PointSet(self.options, points, weights, self.frame.coordinates(), anchor)

    def _current_density(self) -> FittedDensity:
        fitted = self._fitted
        snapshot = self._snapshot
        if fitted is None or snapshot is None or fitted.options != self.options:
            return self._new_density(fitted)
        if not snapshot.matches(self._watched_tensors):
            return self._new_density(fitted)
        with outside_inference_mode(grad=False):
            current = fitted.with_parameters(self.log_bandwidth, self.log_sharpness)
        if current is not fitted:
            self._fitted = current
        return current

    def _new_density(self, old: FittedDensity | None) -> FittedDensity:
        """Take a view of buffers that were loaded or have changed."""
        with outside_inference_mode(grad=False):
            point_set = self._copy_point_set()
            if old is None:
                fitted = FittedDensity(point_set, self.log_bandwidth.clone(), self.log_sharpness.clone())
                if self._saved_normalizer_belongs_to(fitted):
                    fitted = fitted.with_normalizer(self.known_normalizer)
            else:
                fitted = old.with_point_set(point_set).with_parameters(self.log_bandwidth, self.log_sharpness)
            self._fitted = fitted
            self._snapshot = Snapshot(self._watched_tensors)
        return fitted

    def _exported_density(self) -> FittedDensity:
        """Return a view for ``torch.export`` to trace. The program cannot sample, so its normaliser is a constant."""
        if not issubclass(INTERPOLATIONS[self.interpolation], FunctionOfKDE):
            raise ValueError('torch.export needs interpolation="smooth" or "kde".')
        message = "The density has changed: call eval() on the module, then export it again."
        last = self._fitted
        if last is None or last.known_normalizer is None or not self._is_unchanged():
            raise RuntimeError(message)
        same_parameters = (last.parameter_vector == parameter_vector(self.log_bandwidth, self.log_sharpness)).all()
        torch._assert_async(same_parameters, message)  # noqa: SLF001 (the only check that a program can hold)
        point_set = PointSet(self.options, self.points, self.weights, self.frame.coordinates(), self.anchor)
        return FittedDensity(point_set, self.log_bandwidth, self.log_sharpness, last.memo)

    @torch.compiler.assume_constant_result
    def _is_unchanged(self) -> bool:
        """Say whether the options and buffers are those of the last view, without touching a tensor that is traced."""
        if self._fitted is None or self._snapshot is None:
            return False
        return self._fitted.options == self.options and self._snapshot.counts_no_change()

    def hold(self, fitted: FittedDensity) -> None:
        """Make a fitted density the module's state, options included. It is for the package's own use."""
        point_set = fitted.point_set
        for name in _SAVED_OPTIONS:
            setattr(self, name, getattr(point_set.options, name))
        self.frame.hold(point_set.coordinates)
        self._assign(points=point_set.points, weights=point_set.weights, anchor=point_set.anchor)
        self._assign(log_bandwidth=fitted.log_bandwidth, log_sharpness=fitted.log_sharpness)
        self._record_normalizer(fitted)
        self._fitted = fitted
        self._snapshot = Snapshot(self._watched_tensors)

    # The saved normaliser. It is written by a fit, by eval() and on saving, and read on first use after loading.

    @property
    def _has_values(self) -> bool:
        return self.points.numel() > 0 and not self.points.is_meta and not torch.compiler.is_compiling()

    def _saved_normalizer_belongs_to(self, fitted: FittedDensity) -> bool:
        if version_1.is_checksum(self.known_probes):
            return torch.equal(self.known_probes, version_1.normalizer_checksum(self))
        is_finite = bool(fitted.parameter_vector.isfinite().all())
        return is_finite and bool(self.known_probes.any()) and probes.agree(self.known_probes, fitted.probes)

    def _record_normalizer(self, fitted: FittedDensity) -> None:
        """Write the normaliser to the buffers, if it is known and costly. They keep their shapes either way."""
        values = fitted.known_normalizer
        if values is None or not bool(values[0]):  # log Z is exactly zero for a plain KDE
            self._assign(known_normalizer=fitted.points.new_zeros(3), known_probes=fitted.points.new_zeros(probes.SIZE))
        else:
            self._assign(known_normalizer=values, known_probes=fitted.probes)

    def _settle_normalizer(self) -> None:
        """Compute and record the normaliser. Parameters that have none can still be saved; using them raises."""
        if not self._has_values:
            return
        fitted = self._current_density()
        with outside_inference_mode(grad=False), contextlib.suppress(ValueError):
            fitted.normalizer_values()
        self._record_normalizer(fitted)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._settle_normalizer()
        return super().train(mode)

    def _save_to_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        self._settle_normalizer()
        super()._save_to_state_dict(*args)  # type: ignore[no-untyped-call]

    def __getstate__(self) -> dict[str, Any]:
        if self._has_values and self._fitted is not None:  # without a view, the buffers are still as they were loaded
            self._record_normalizer(self._current_density())
        return super().__getstate__()


def _numpy_rng(generator: torch.Generator | None) -> np.random.Generator:
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))
