"""`AdaptiveDensity`: kernels with local shapes, as an ``nn.Module``."""

from typing import Self, get_args

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.core.mixture import Conditional, Family, Mixture, Support
from torch_mcde.density import compiled
from torch_mcde.density.adaptive.distribution import AdaptiveDistribution
from torch_mcde.density.adaptive.donors import draw_gaps
from torch_mcde.density.adaptive.ensemble import Ensemble, Recipe
from torch_mcde.density.adaptive.fitting import fit_ensemble, fit_supports
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.density.questions import Questions
from torch_mcde.density.questions.gaps import fill_gaps
from torch_mcde.inputs import Data, eager, saturating_cast, to_float64
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import BackendName, Reducer
from torch_mcde.state import Cached


class AdaptiveDensity(compiled.Keyed, Questions):
    """A density for real tables, whose kernels take the shape of the rows around them. It is not in the paper.

    A *member* maps each column by ``T``, linearly or by asinh, and splits the rows into regions with means ``μ`` and
    covariances ``Σ``. For its width ``h``, and ``a = √(1 - h²)`` or else 0, its density is

        Σ_n w_n N(T(x); μ + a (T(x_n) - μ), h² Σ) |T'(x)|.

    That is a KDE for a small ``h``, a Gaussian mixture at 1, and a tail above. The members are weighed by their
    likelihood on held-out rows. The normaliser is exact, and so are `marginal` and `conditional`.

    Samples, quantiles and filled gaps keep to what a column holds: its sign, whole numbers, and piles of equal values.

    Args:
        backend: What computes the sums over pairs.
        seed: Seeds the folds and the regions. The global random state is not touched.

    Attributes:
        points: The ``(N, D)`` stored rows, in the user's units. A gap holds the value that was drawn for it.
        log_bandwidth: A scalar parameter, which is added to every ``log h``. `fit` sets it to zero.

    Examples:
        >>> amounts = torch.randn(1000).exp()
        >>> density = AdaptiveDensity().fit(amounts)
        >>> round(density(1.0).exp().item(), 1)  # 1 / √(2π)
        0.4
    """

    _saved = ("seed", "column_names", "recipes", "supports")
    _caches = ("_of_all_folds", "_of_each_fold")

    folds: Tensor
    gaps: Tensor  # the places, among the flattened points, of the values that were drawn
    _of_all_folds: Cached[list[Family]]
    _of_each_fold: Cached[list[list[Family]]]

    def __init__(self, *, backend: BackendName = "auto", seed: int = 0) -> None:
        super().__init__()
        inputs.check_choice("backend", backend, get_args(BackendName))
        self.backend = backend
        self.seed = inputs.check_count("seed", seed, 0)
        self.column_names: list[str] = []
        self.recipes: list[Recipe] = []
        self.supports: list[Support] = []  # a state dict brings each back as a plain list

        self.log_bandwidth = nn.Parameter(torch.zeros(()))
        for name in ("weights", "gaps", *Ensemble._fields):
            self.register_buffer(name, torch.empty(0))

    @property
    def bandwidth(self) -> Tensor:
        """The factor on the widths of all kernels."""
        return self.log_bandwidth.exp()

    def extra_repr(self) -> str:
        if not self.is_fitted:
            return ""
        return f"points={tuple(self.points.shape)}, members={sum(len(recipe['widths']) for recipe in self.recipes)}"

    @eager
    @torch.no_grad()
    def fit(self, x: Data, *, weights: Data | None = None, progress: bool = False) -> Self:
        """Store a detached copy of the rows, and find the members and their weights.

        The module takes the device and dtype of ``x``. If this raises, the module stays as it was.

        Args:
            x: ``(N, D)`` or ``(N,)`` rows, at least three, with NaN for a gap. A data frame's columns must hold
                numbers; later frames are matched to them by name.
            weights: ``(N,)`` sample weights. A weight of zero removes a row, and whole numbers count as copies.
            progress: Show the steps of the fit.

        Returns:
            The module.

        Examples:
            >>> AdaptiveDensity().fit(torch.randn(200, 3)).points.shape
            torch.Size([200, 3])
        """
        inputs.refuse_transforms("fit")
        x, column_names = numbers_by_name(x, allows_gaps=True)
        given = inputs.as_rows(x, "x", self.points.device, allows_gaps=True).detach()
        weights, copies = _weights_and_copies(weights, given)
        gaps = given.isnan().flatten().nonzero()[:, 0]
        rows = draw_gaps(given, weights, self.seed) if len(gaps) else given
        with tqdm(desc="Fitting the density", unit=" steps", disable=not progress) as bar:
            ensemble, recipes = fit_ensemble(rows, weights, copies, self.backend, self.seed, progress=bar.update)
        reducer = Reducer(RadialKernel(), self.backend, rows.dtype)
        smooth = Mixture(ensemble.families(recipes), to_float64(rows.new_zeros(())), reducer)
        supports = fit_supports(smooth, given, weights, copies, self.seed)

        self._assign(weights=weights, gaps=gaps, log_bandwidth=rows.new_zeros(()), **ensemble._asdict())
        self.recipes = recipes
        self.supports = supports
        self.column_names = column_names
        self._families()
        return self

    # The density

    def forward(self, q: Data) -> Tensor:
        """Calling the module gives `log_prob`."""
        return self.log_prob(q)

    def log_prob(self, q: Data) -> Tensor:
        """Return the log density, in the units of the data.

        Args:
            q: ``(..., D)`` queries, on the module's device.

        Returns:
            ``(...)`` values.

        Examples:
            >>> AdaptiveDensity().fit(torch.randn(100, 2)).log_prob(torch.zeros(4, 3, 2)).shape
            torch.Size([4, 3])
        """
        if isinstance(q, Tensor) and self._is_in_graph():
            rows, shape = inputs.as_queries(q, self.points)
            return compiled.evaluate_in_graph(self._key, rows, self.points, [self.log_bandwidth]).reshape(shape)
        return self._eager_log_prob(q)

    @eager
    def _eager_log_prob(self, q: Data) -> Tensor:
        self._require_fit()
        if not isinstance(q, Tensor):
            q, _ = numbers_by_name(q, self.column_names)
        rows, shape = inputs.as_queries(q, self.points, checks_values=False)
        inputs.check_finite_in_any_mode(rows.reshape(*shape, rows.shape[1]), "The query")
        return saturating_cast(self.mixture().log_prob(rows), rows.dtype).reshape(shape)

    @eager
    def fitted_log_prob(self) -> Tensor:
        """Return the ``(N,)`` log density at the stored points, each by the fit of the fold that has not seen it.

        Examples:
            >>> x = torch.cat([torch.tensor([9.0]), torch.randn(200)])
            >>> AdaptiveDensity().fit(x).fitted_log_prob().argmin()
            tensor(0)
        """
        return saturating_cast(self._held_out_log_prob(self.log_bandwidth), self.points.dtype)

    def nll(self) -> Tensor:
        """Return the weighted mean of ``-fitted_log_prob()``: a cross-validated loss for `log_bandwidth`.

        Examples:
            >>> density = AdaptiveDensity().fit(torch.randn(200, 2))
            >>> density.log_bandwidth.data -= 1
            >>> density.nll().backward()
            >>> bool(density.log_bandwidth.grad < 0)  # wider kernels would be better
            True
        """
        if self._is_in_graph():
            return compiled.evaluate_in_graph(self._key, None, self.points, [self.log_bandwidth])
        return self._nll(self.log_bandwidth)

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
            >>> AdaptiveDensity().fit(torch.randn(100, 2)).sample(5).shape
            torch.Size([5, 2])
        """
        whole = Conditional.given_nothing(self.mixture())
        rows = whole.sample(inputs.check_count("n", n, 0), inputs.numpy_rng(generator))[0]
        return saturating_cast(rows, self.points.dtype)

    def distribution(self) -> AdaptiveDistribution:
        """Return a ``torch.distributions.Distribution`` with events of shape ``(D,)``, which follows this module.

        Examples:
            >>> AdaptiveDensity().fit(torch.randn(100, 2)).distribution().rsample((4, 3)).shape
            torch.Size([4, 3, 2])
        """
        self._require_fit()
        return AdaptiveDistribution(self)

    def _smooth_sample(self, n: int, generator: torch.Generator) -> Tensor:
        rows = Conditional.given_nothing(self.mixture().smooth()).sample(n, inputs.numpy_rng(generator))[0]
        return saturating_cast(rows, self.points.dtype)

    def _filled(self, rows: Tensor) -> Tensor:
        """A fitted row is filled by the fold that has not seen it. Any other would give back its drawn values."""
        if not len(self.gaps):
            return super()._filled(rows)
        fitted = self.points.flatten().index_fill(0, self.gaps, torch.inf).view_as(self.points)
        groups = inputs.group_rows(torch.cat([fitted, rows.nan_to_num(nan=torch.inf).to(fitted.dtype)]))
        folds_of_groups = torch.full_like(groups, -1)
        folds_of_groups.scatter_reduce_(0, groups[: len(fitted)], self.folds, "amax")
        folds = folds_of_groups[groups[len(fitted) :]]

        filled = rows.clone()
        for fold in folds.unique().tolist():
            families = self._families() if fold < 0 else self._families_of_each_fold()[fold]
            mixture = self._mixture_of(families, self.log_bandwidth)
            filled[folds == fold] = fill_gaps(mixture, rows[folds == fold], self.points[self.weights > 0])
        return filled

    # From the tensors to mixtures

    def mixture(self) -> Mixture:
        self._require_fit()
        return self._mixture_of(self._families(), self.log_bandwidth)

    def _mixture_of(self, families: list[Family], log_bandwidth: Tensor) -> Mixture:
        inputs.check_finite_in_any_mode(log_bandwidth, "log_bandwidth")
        log_scale = to_float64(log_bandwidth).clone()  # a copy outlives an optimiser's step
        supports = [Support(*fields) for fields in self.supports]
        mixture = Mixture(families, log_scale, Reducer(RadialKernel(), self.backend, self.points.dtype), supports)
        if self.points.requires_grad or (not inputs.is_exporting() and inputs.is_traced(self.points)):
            return mixture.with_points(self.points)
        return mixture

    def _ensemble(self) -> Ensemble:
        return Ensemble(*(inputs.unwrapped(getattr(self, name)) for name in Ensemble._fields))

    def _families(self) -> list[Family]:
        ensemble = self._ensemble()
        return self._of_all_folds.get(lambda: ensemble.families(self.recipes), ensemble)

    def _families_of_each_fold(self) -> list[list[Family]]:
        ensemble = self._ensemble()

        def of_each_fold() -> list[list[Family]]:
            return [ensemble.families(self.recipes, fold) for fold in ensemble.kernel_folds.unique().tolist()]

        return self._of_each_fold.get(of_each_fold, ensemble)

    def _held_out_log_prob(self, log_bandwidth: Tensor) -> Tensor:
        self._require_fit()
        log_prob = to_float64(self.points.new_zeros(len(self.points)))
        for fold, families in enumerate(self._families_of_each_fold()):
            rows = (self.folds == fold).nonzero()[:, 0]
            log_prob = log_prob.index_put(
                (rows,), self._mixture_of(families, log_bandwidth).log_prob(self.points[rows])
            )
        return log_prob

    @eager
    def _nll(self, log_bandwidth: Tensor) -> Tensor:
        log_prob = self._held_out_log_prob(log_bandwidth)
        weights = to_float64(self.weights)
        return saturating_cast(-(log_prob * weights).sum() / weights.sum(), self.points.dtype)

    def train(self, mode: bool = True) -> Self:
        """Set the mode, which changes no result. ``eval()`` also readies a loaded or moved module for export."""
        if not mode and self.is_fitted and not self.points.is_meta and not torch.compiler.is_compiling():
            self._families()
        return super().train(mode)

    # Under torch.compile

    def _is_in_graph(self) -> bool:
        """An unfitted module raises in eager mode, and only that has a gradient in the points."""
        is_compiling = torch.compiler.is_compiling() and not inputs.is_exporting()
        return is_compiling and self.is_fitted and not self.points.requires_grad

    def _evaluate(self, rows: Tensor | None, points: Tensor | None, log_bandwidth: Tensor) -> Tensor:
        """Run what a compiled graph has asked for; see `compiled.Evaluate`."""
        compiled.check_own_points(points, self.points)
        if rows is None:
            return self._nll(log_bandwidth)
        inputs.check_finite(rows, "The query")
        return saturating_cast(self._mixture_of(self._families(), log_bandwidth).log_prob(rows), rows.dtype)


def _weights_and_copies(weights: Data | None, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows' weights, and the copies that each row stands for. Only whole numbers count as copies."""
    scaled = inputs.as_weights(weights, rows)
    given = scaled if weights is None else inputs.as_floats(weights, "weights", rows.device).detach().to(rows.device)
    return scaled, to_float64(given > 0 if given.frac().any() else given)
