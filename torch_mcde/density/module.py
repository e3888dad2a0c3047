"""`MCDEDensity`: the parts below it, joined into one module."""

import contextlib
import copy
import math
from typing import Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.core.bounds import Bounds, check_bounds
from torch_mcde.core.chain import ZeroDensityError
from torch_mcde.core.integration import Normalizer
from torch_mcde.core.interpolation import INTERPOLATIONS, InterpolationName, Sampled
from torch_mcde.core.preprocess import BoundaryName, Preprocess, PreprocessName
from torch_mcde.density import fitting
from torch_mcde.density.bandwidth import RuleName
from torch_mcde.density.distribution import DensityDistribution
from torch_mcde.density.estimate import Estimate
from torch_mcde.inputs import Data, eager, saturating_cast, to_float64
from torch_mcde.kernels import KERNELS, METRICS, KernelName, MetricName
from torch_mcde.reductions import BackendName


def _rng(generator: torch.Generator | None) -> np.random.Generator:
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))


class MCDEDensity(Estimate):
    """The Markov Chain Density Estimator (De Simone and Morandini, arXiv:2009.03937).

    A chain on the points has weights ``W_mn = K(d_mn / h) (1 - b δ_mn)`` and the stationary vector
    ``π_m ∝ Σ_n W_mn``. An interpolation extends π to a function ``q``, and the density is ``q / ∫ q``.
    Every result follows `log_bandwidth` and `log_sharpness` as they are now, and is differentiable in them.

    >>> density = MCDEDensity().fit(torch.randn(500, 2))
    >>> density(torch.zeros(4, 3, 2)).shape
    torch.Size([4, 3])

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
        boundary: How `bounds` are kept: by reflection, or by log and probit transforms.
        n_samples: Samples for a normaliser that is not exact. None chooses by the error.
    """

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
        bounds: Bounds | None = None,
        boundary: BoundaryName = "reflect",
        n_samples: int | None = None,
    ) -> None:
        inputs.check_choice("kernel", kernel, KERNELS)
        inputs.check_choice("metric", metric, METRICS)
        inputs.check_choice("interpolation", interpolation, INTERPOLATIONS)
        inputs.check_choice("preprocess", preprocess, get_args(PreprocessName))
        inputs.check_choice("backend", backend, get_args(BackendName))
        inputs.check_choice("boundary", boundary, get_args(BoundaryName))
        h = inputs.rule_or_number("bandwidth", bandwidth, get_args(RuleName))
        super().__init__(Preprocess(check_bounds(bounds), boundary), 0.0 if isinstance(h, str) else math.log(h))
        self.bandwidth_rule, self.sharpness_rule = h, inputs.rule_or_number("sharpness", sharpness, ["auto"])
        if sharpness != "auto" and (interpolation != "smooth" or sharpness < 1):
            raise ValueError(f'sharpness must be at least 1, and needs interpolation="smooth" (got {sharpness}).')
        self.movement_bias = inputs.check_share("movement_bias", movement_bias, closed=True)
        self.kernel, self.metric, self.interpolation = kernel, metric, interpolation
        self.preprocess, self.backend, self.per_dimension = preprocess, backend, bool(per_dimension)
        self.seed = inputs.check_count("seed", seed, 0)
        self.n_samples = None if n_samples is None else inputs.check_count("n_samples", n_samples, 100)

    @property
    def bandwidth(self) -> Tensor:
        """``h``, in preprocessed units."""
        return self.log_bandwidth.exp()

    @property
    def sharpness(self) -> Tensor:
        """β. It is 1 unless the interpolation is smooth."""
        return self._params().log_beta.exp().to(self.log_sharpness.dtype)

    @eager
    def fit(self, x: Data, *, weights: Data | None = None, progress: bool = False) -> Self:
        """Store a detached copy of the ``(N, D)`` or ``(N,)`` rows, and choose the bandwidth and β.

        The module takes the device and dtype of ``x``. If this raises, the module stays as it was.
        """
        with torch.no_grad(), tqdm(desc="Fitting the density", unit=" steps", disable=not progress) as bar:
            x = inputs.as_rows(x, "x", self.points.device).detach()
            draft = self._draft(x, inputs.as_weights(weights, x))
            fitting.choose_parameters(draft, bar.update, learn_sharpness=True)
            draft._normalizer()
        return self._adopt(draft)

    @eager
    def update(self, batch: Data, *, capacity: int | None = None) -> Self:
        """Append detached rows, drop the oldest beyond ``capacity``, and refit the preprocessing.

        It does nothing in eval mode. ``capacity`` defaults to its last value, at first 4,096, or to the
        present size if that is larger. On an unfitted module the first batch chooses the bandwidth, and β stays
        at 1, where ``Z`` is free.
        """
        if not self.training:
            return self
        size = len(self.points)
        capacity = max(self.capacity, size) if capacity is None else inputs.check_count("capacity", capacity, 3)
        with torch.no_grad():
            if size:
                new = inputs.as_queries(batch, self.points)[0].to(self.points.dtype)
                weights = torch.cat([self.weights, self.weights.mean().expand(len(new))])[-capacity:]
                draft = self._draft(torch.cat([self.points, new])[-capacity:], weights)
                # A bandwidth that a rule chose follows the size of the store, at Scott's rate.
                rate = isinstance(self.bandwidth_rule, str) / (len(draft.frame.active) + 4)
                log_bandwidth = self.log_bandwidth - rate * math.log(len(weights) / size)
                draft._assign(log_bandwidth=log_bandwidth, log_sharpness=self.log_sharpness, anchor=self.anchor)
            else:
                x = inputs.as_rows(batch, "The first batch", self.points.device).detach()[-capacity:]
                fitting.choose_parameters(draft := self._draft(x, inputs.as_weights(None, x)))
        draft.capacity = capacity
        return self._adopt(draft)

    def forward(self, q: Data) -> Tensor:
        return self.log_prob(q)

    @eager
    def log_prob(self, q: Data) -> Tensor:
        """Return the log density at ``(..., D)`` queries, as ``(...)``. It is -inf outside the support."""
        view, params = self._view()[0], self._params()
        if torch.compiler.is_exporting() and not isinstance(view, Sampled):
            raise ValueError('torch.export needs interpolation="smooth" or "kde".')
        rows, shape = inputs.as_queries(q, self.points)
        z, log_factor = self.frame(rows)
        return saturating_cast(view.log_q(z, params) + log_factor - self._normalizer().log_z, rows.dtype).reshape(shape)

    @eager
    def fitted_log_prob(self) -> Tensor:
        """Return the log density at the stored points, each one's own weight reduced by ``b``."""
        (view, log_factor), params = self._view(), self._params()
        log_q = view.from_heights(view.chain.log_heights(params.log_h), params)
        return saturating_cast(log_q + log_factor - self._normalizer().log_z, self.points.dtype)

    @eager
    def nll(self) -> Tensor:
        """Return the loss, equation 2.7 over N: the weighted mean of ``-fitted_log_prob()``."""
        log_prob, weights = to_float64(self.fitted_log_prob()), to_float64(self.weights)
        return saturating_cast(-(log_prob.where(weights > 0, 0.0) * weights).sum() / weights.sum(), self.points.dtype)

    @eager
    def log_stationary(self) -> Tensor:
        """Return ``log π``, which stays finite where π underflows."""
        return saturating_cast(self._view()[0].chain.log_stationary(self._params().log_h), self.points.dtype)

    def stationary(self) -> Tensor:
        """Return the chain's stationary vector π, which sums to one."""
        return self.log_stationary().exp()

    @eager
    def normalizer(self) -> Normalizer:
        """Return ``log Z`` with its standard error and effective sample size. ``q`` is scaled as a KDE."""
        result = self._normalizer()
        return result._replace(log_z=result.log_z.to(self.points.dtype))

    @eager
    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw ``(n, D)`` rows from the density."""
        view, rng = self._view()[0], _rng(generator)
        with torch.no_grad():
            z = view.sample(inputs.check_count("n", n, 0), self._params(), rng)
            return self.frame.inverse(z, z.new_tensor(rng.standard_normal((n, len(self.frame.flat)))))

    def distribution(self) -> DensityDistribution:
        """Return a `torch.distributions.Distribution` that follows this module."""
        self._require_fit()
        return DensityDistribution(self.log_prob, self.sample, self.points.shape[1])

    @eager
    def loss_curve(self, bandwidths: Data, *, rule: Literal["nll", "loo", "cv"] = "nll") -> Tensor:
        """Return a rule's loss at each bandwidth, in the user's units. ``"nll"`` is `nll` at the present β."""
        inputs.check_choice("rule", rule, ["nll", "loo", "cv"])
        self._require_fit()
        grid = inputs.as_floats(bandwidths, "bandwidths", self.points.device).to(self.points)
        shaped = grid.ndim > 0 and grid.shape[1:] in ((), self.log_bandwidth.shape)
        if not shaped or bool((grid <= 0).any()):
            raise ValueError("bandwidths must be a sequence of positive values, each a number or like `bandwidth`.")
        probe, losses = copy.deepcopy(self), grid.new_full([len(grid)], math.inf)
        with torch.no_grad():
            search, units = fitting.search(probe), probe._view()[1] @ to_float64(self.weights / self.weights.sum())
            for index, h in enumerate(grid):
                probe._assign(log_bandwidth=h.log().expand_as(self.log_bandwidth))
                with contextlib.suppress(ZeroDensityError):
                    loss = probe.nll() if rule == "nll" else getattr(search, rule)(probe._params().log_h) - units
                    losses[index] = loss
        return losses

    @eager
    def transition_matrix(self) -> Tensor:
        """Return the ``(N, N)`` matrix ``Q`` of equation 2.2, for at most 5,000 points."""
        return self._view()[0].chain.transition_matrix(self._params().log_h).to(self.points.dtype)

    @eager
    def walk(self, steps: int, *, start: int | None = None, generator: torch.Generator | None = None) -> Tensor:
        """Return the indices that the chain visits after ``start``, which is drawn from π if None."""
        chain, steps = self._view()[0].chain, inputs.check_count("steps", steps, 0)
        if start is not None and inputs.check_count("start", start, 0) >= len(chain.z):
            raise ValueError(f"start must be the index of one of the {len(chain.z)} points (got {start}).")
        with torch.no_grad():
            return chain.walk(self._params().log_h, steps, start, _rng(generator))

    def extra_repr(self) -> str:
        size = f", points={tuple(self.points.shape)}" if self.points.numel() else ""
        return f"bandwidth={self.bandwidth_rule!r}, kernel={self.kernel!r}, interpolation={self.interpolation!r}{size}"
