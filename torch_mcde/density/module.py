"""`MCDEDensity`: the estimator as an ``nn.Module``."""

import math
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.core import walks
from torch_mcde.core.bounds import BoundaryName, BoundsArgument, check_bounds
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation import INTERPOLATIONS, InterpolationName
from torch_mcde.core.mixture import Mixture
from torch_mcde.core.preprocessing import PreprocessName
from torch_mcde.density import compiled
from torch_mcde.density.averaging import prepare_averaged_model
from torch_mcde.density.coordinate_buffers import Preprocess
from torch_mcde.density.distribution import DensityDistribution
from torch_mcde.density.fitting import fit_density
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.density.questions.kde import as_mixture
from torch_mcde.density.search.bandwidth import RuleName
from torch_mcde.density.search.curve import CurveName, loss_curve
from torch_mcde.density.tracking import SAVED_OPTIONS, TrackedDensity
from torch_mcde.inputs import Data, eager, saturating_cast
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName
from torch_mcde.reductions import BackendName
from torch_mcde.state import Snapshot

DEFAULT_CAPACITY = 4096


class MCDEDensity(TrackedDensity):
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

    _saved = (*SAVED_OPTIONS, "capacity", "column_names")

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

    def extra_repr(self) -> str:
        text = f"bandwidth={self.bandwidth_rule!r}, kernel={self.kernel!r}, interpolation={self.interpolation!r}"
        if self.is_fitted:
            text += f", points={tuple(self.points.shape)}"
        return text

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        prepare_averaged_model()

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
        inputs.refuse_transforms("fit")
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
        """Append detached rows, and drop the oldest beyond ``capacity``.

        It does nothing in eval mode. On an unfitted module the first batch chooses the bandwidth, and β stays
        at 1, where ``Z`` is free.

        New rows count at once. The preprocessing and ``Z`` are renewed whenever half of the store is newer than
        they are, and by ``eval()`` and on saving.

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
        inputs.refuse_transforms("update")
        if capacity is None:
            capacity = max(self.capacity, len(self.points))
        capacity = inputs.check_count("capacity", capacity, inputs.MIN_ROWS)

        batch, column_names = numbers_by_name(batch, self.column_names)
        if self.is_fitted:
            rows, _ = inputs.as_queries(batch, self.points)
            self._append(rows.to(self.points.dtype), capacity)
        else:
            rows = inputs.as_rows(batch, "The first batch", self.points.device).detach()[-capacity:]
            weights = inputs.as_weights(None, rows)
            self.hold(fit_density(rows, weights, self.options, self.frame.support, may_learn_sharpness=False))
            self.column_names = column_names
        self.capacity = capacity
        self._streams = True
        return self

    # The density

    def forward(self, q: Data) -> Tensor:
        """Calling the module gives `log_prob`."""
        return self.log_prob(q)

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
        if torch.compiler.is_compiling() and not inputs.is_exporting():
            return self._compiled_log_prob(q)
        self._require_fit()
        if not isinstance(q, Tensor):
            q, _ = numbers_by_name(q, self.column_names)
        rows, shape = inputs.as_queries(q, self._points, checks_values=False)
        log_prob = self._quick_log_prob(rows) if inputs.values_are_readable() else None
        if log_prob is None:
            log_prob = self._general_log_prob(rows, shape)
        return log_prob if len(shape) == 1 else log_prob.reshape(shape)

    @eager
    def _general_log_prob(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        inputs.check_finite(rows.reshape(*shape, rows.shape[1]), "The query")
        return saturating_cast(self.fitted_density().log_prob(rows), rows.dtype)

    @eager
    def fitted_log_prob(self) -> Tensor:
        """Return the ``(N,)`` log density at the stored points, each one's own weight reduced by ``b``.

        Examples:
            >>> MCDEDensity().fit([0.0, 0.1, 0.2, 0.3, 4.0]).fitted_log_prob().argmin()
            tensor(4)
        """
        return saturating_cast(self.fitted_density().log_prob_of_points(), self.points.dtype)

    def nll(self) -> Tensor:
        """Return the loss ``-Σ_m w_m log f(x_m) / Σ_m w_m``, the paper's equation 2.7 over N.

        Examples:
            >>> density = MCDEDensity(bandwidth=0.01).fit(torch.randn(200, 2))
            >>> density.nll().backward()
            >>> bool(density.log_bandwidth.grad < 0)  # a wider kernel would be better
            True
        """
        if torch.compiler.is_compiling() and not inputs.is_exporting() and self._suits_a_graph():
            return self._in_graph(rows=None)
        return self._eager_nll()

    @eager
    def _eager_nll(self) -> Tensor:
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
        return fitted.sample(inputs.check_count("n", n, 0), inputs.numpy_rng(generator))

    def distribution(self) -> DensityDistribution:
        """Return a ``torch.distributions.Distribution`` with events of shape ``(D,)``, which follows this module.

        Examples:
            >>> MCDEDensity().fit(torch.randn(100, 2)).distribution().sample((4, 3)).shape
            torch.Size([4, 3, 2])
        """
        self._require_fit()
        return DensityDistribution(self)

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

    def mixture(self) -> Mixture:
        """Return a plain Gaussian KDE as what answers the `Questions`. It is for the package's own use."""
        return as_mixture(self.fitted_density())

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
        return walks.walk(fitted.chain, fitted.log_h, steps, start, inputs.numpy_rng(generator))

    # Under torch.compile

    def _suits_a_graph(self) -> bool:
        """An unfitted module raises in eager mode, and only that has a gradient in the points."""
        return self.frame.center.numel() > 0 and (self._streams or not self.points.requires_grad)

    def _compiled_log_prob(self, q: Data) -> Tensor:
        if not isinstance(q, Tensor) or not self._suits_a_graph():
            return self._eager_log_prob(q)
        rows, shape = inputs.as_queries(q, self.frame.center[None])
        return self._in_graph(rows).reshape(shape)

    @eager
    def _eager_log_prob(self, q: Data) -> Tensor:
        return self.log_prob(q)

    def _in_graph(self, rows: Tensor | None) -> Tensor:
        points = None if self._streams else self.points  # a graph is compiled anew for each size of a buffer
        return compiled.evaluate_in_graph(self._key, rows, points, [self.log_bandwidth, self.log_sharpness])

    def _evaluate(
        self, rows: Tensor | None, points: Tensor | None, log_bandwidth: Tensor, log_sharpness: Tensor
    ) -> Tensor:
        """Run what a compiled graph has asked for; see `compiled.Evaluate`."""
        compiled.check_own_points(points, self.points)
        fitted = self._current_density().with_parameters(log_bandwidth, log_sharpness)
        if rows is not None:
            quick = self._quick_density(fitted)
            if quick is not None:
                log_prob = quick.log_prob(rows, log_bandwidth, log_sharpness, Snapshot([fitted.log_bandwidth]))
                if log_prob is not None:
                    return log_prob
            inputs.check_finite(rows, "The query")

        fitted = fitted.differentiable_in(fitted.points, log_bandwidth, log_sharpness)
        if rows is None:
            return saturating_cast(fitted.nll(), self.points.dtype)
        return saturating_cast(fitted.log_prob(rows), rows.dtype)
