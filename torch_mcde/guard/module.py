"""`Guard`: a trained model, with a scorer on the features of one of its layers."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcde import inputs
from torch_mcde.guard.calls import Call, classes_of
from torch_mcde.guard.features import PoolingName, SideName, Tap, find_layer
from torch_mcde.inputs import torch_compat
from torch_mcde.outliers import OutlierScorer, Scores
from torch_mcde.outliers.explanations import Explanation
from torch_mcde.progress import with_progress
from torch_mcde.state import NotFittedError, Stored

_SAMPLED_WEIGHTS = 8  # of each tensor, by which a change of the model is noticed
_ROUNDING = 1e-2  # of those, as by a conversion to bfloat16


class GuardedOutput(Scores):
    """The result of calling a `Guard`: that of `score`, and the model's own `output`."""

    output: Any


class Embedded(NamedTuple):
    """The pooled features of some batches, on the CPU, and their labels if every batch had some."""

    rows: Tensor
    labels: list[Any] | None


class Guard(Stored):
    """Runs a trained model, and says for each input how unlike the training data it is.

    Call it as you would call the model. The model runs once, in eval mode, and keeps its weights, mode and hooks.

    Args:
        model: Any module. It becomes the guard's submodule, so it moves and is saved with it.
        layer: The name of the layer whose features are scored, as in `model.named_modules()`. The last one before the
            head is as a rule the best.
        side: `"output"` takes what that layer returns, and `"input"` what it is given.
        pooling: How tokens, or the places of a feature map, become one row: by their `"mean"`, or the `"first"` or
            `"last"` of them. Padding does not count if the call has an `attention_mask` or a `src_key_padding_mask`.
        feature_dim: The dimension of the features. The default is 1 for feature maps and -1 for tokens.
        batch_dim: 1 if the layer has its tokens before the batch, and else 0. The default asks the layer.
        scorer: Scores the pooled features. The default takes them for embeddings of normal inputs.
        alarm_rate: The share of normal inputs to flag. It sets the scorer's, which by default is 0.01.

    Attributes:
        model: The model.
        scorer: The `OutlierScorer`.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> model = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 3))
        >>> guard = Guard(model, "1").fit(DataLoader(torch.rand(500, 8), batch_size=100))
        >>> result = guard(torch.stack([torch.full((8,), 0.5), torch.full((8,), -4.0)]))
        >>> result["output"].shape, result["anomaly"]
        (torch.Size([2, 3]), tensor([False,  True]))
    """

    _saved = ("layer", "side", "pooling", "feature_dim", "batch_dim")
    _derived = ("_checked_marks",)
    _keeps_float32 = False  # the model may run in half precision; the scorer sees to itself

    input_places: Tensor  # of the scorer's rows, among the loader's inputs
    weight_sample: Tensor  # of the model, at the fit
    _checked_marks: list[Any] | None  # of the model's tensors, when they were last compared with that

    def __init__(
        self,
        model: nn.Module,
        layer: str,
        *,
        side: SideName = "output",
        pooling: PoolingName = "mean",
        feature_dim: int | None = None,
        batch_dim: int | None = None,
        scorer: OutlierScorer | None = None,
        alarm_rate: float | None = None,
    ) -> None:
        super().__init__()
        if batch_dim not in (None, 0, 1):
            raise ValueError(f"batch_dim must be 0, 1 or None (got {batch_dim!r}).")
        inputs.check_choice("side", side, get_args(SideName))
        inputs.check_choice("pooling", pooling, get_args(PoolingName))
        model = torch_compat.uncompiled(model)  # type: ignore[assignment]
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch.nn.Module (got {type(model).__name__}).")
        find_layer(model, layer)
        self.model = model
        self.layer = layer
        self.side = side
        self.pooling = pooling
        self.feature_dim = feature_dim
        self.batch_dim = batch_dim
        if scorer is None:
            scorer = OutlierScorer(method="neighbors", novelty=True).requires_grad_(False)
        self.scorer = scorer
        if alarm_rate is not None:
            self.alarm_rate = alarm_rate
        self.register_buffer("input_places", torch.empty(0, dtype=torch.int64))
        self.register_buffer("weight_sample", torch.empty(0))

    # Fitting

    def fit(self, loader: Iterable[Any], *, use_classes: bool | None = None, progress: bool = False) -> Self:
        """Run the model on normal inputs, and fit the scorer on their features.

        Args:
            loader: Batches: tensors, tuples such as `(inputs, labels)`, or mappings with the model's argument names.
            use_classes: Whether the batches' labels are the inputs' classes. None takes them if they are whole numbers
                or texts, of which each has at least two inputs on average.
            progress: Show a bar.

        Returns:
            The guard.
        """
        return self.fit_embedded(self.embed_batches(loader, progress), use_classes)

    def calibrate(self, loader: Iterable[Any]) -> Self:
        """Take the p-values and the threshold from normal inputs that neither the model nor the guard was fitted on.

        A model's own training inputs look more usual to it than new ones do, so without this it flags too many.

        Args:
            loader: Batches, as for `fit`.

        Returns:
            The guard.
        """
        self._check_fitted()
        self.scorer.calibrate(self.embed_batches(loader).rows.to(self._scorer_device))
        return self

    @property
    def is_fitted(self) -> bool:
        """Whether the guard has been fitted, or has loaded a fitted state. Until then, queries raise."""
        return self.scorer.is_fitted

    # Scores

    def forward(self, *args: Any, **kwargs: Any) -> GuardedOutput:
        """Call the model with these arguments.

        Returns:
            A dict with the model's own `output`, and the `(N,)` tensors `score`, `p_value` and `anomaly`.
        """
        self._check_fitted()
        output, rows = self._run(Call(args, kwargs))
        return {"output": output, **self.scorer.score(rows.to(self._scorer_device))}

    @inputs.without_gradients
    def score(self, *args: Any, **kwargs: Any) -> Scores:
        """Return the same without the model's output."""
        self._check_fitted()
        return self.scorer.score(self.embed(*args, **kwargs).to(self._scorer_device))

    @inputs.without_gradients
    def embed(self, *args: Any, **kwargs: Any) -> Tensor:
        """Call the model, and return the `(N, D)` pooled features that the scorer sees."""
        return self._run(Call(args, kwargs))[1]

    def explain(self, *args: Any, **kwargs: Any) -> list[Explanation]:
        """Call the model, and name for each input the nearest fitted inputs and, with classes, the nearest class."""
        self._check_fitted()
        explanations = self.scorer.explain(self.embed(*args, **kwargs).to(self._scorer_device))
        for why in explanations:
            why.neighbors[:] = self.input_places[why.neighbors].tolist()
        return explanations

    @property
    def alarm_rate(self) -> float:
        """The share of normal inputs to flag, which is the scorer's. It can be changed after the fit."""
        return self.scorer.alarm_rate

    @alarm_rate.setter
    def alarm_rate(self, value: float) -> None:
        self.scorer.alarm_rate = inputs.check_share("alarm_rate", value)

    @property
    def threshold(self) -> Tensor:
        """The score above which an input is flagged."""
        return self.scorer.threshold

    def train(self, mode: bool = True) -> Self:
        """The model keeps its own mode. Eval mode readies a fitted guard for `torch.export`."""
        self.training = mode
        self.scorer.train(mode)
        return self

    # For the callback

    @torch.no_grad()
    def embed_batches(self, loader: Iterable[Any], progress: bool = False) -> Embedded:
        """Do the first half of `fit`."""
        if isinstance(loader, Tensor | np.ndarray | Mapping):
            loader = [loader]  # one batch
        rows, labels = [], []
        for batch in with_progress(loader, "embedding", "batch", shown=progress):
            _, features = self._tap.run(Call.of_batch(batch, self.model).to(self._device))
            rows.append(features.cpu())
            labels.append(classes_of(batch, self.model, len(features)))
        if not rows:
            raise ValueError("The loader has no batches.")
        all_labels = None if None in labels else [label for some in labels for label in some or []]
        return Embedded(torch.cat(rows), all_labels)

    def fit_embedded(self, embedded: Embedded, use_classes: bool | None = None) -> Self:
        """Do the second half of `fit`."""
        # A sampler's repeats would vouch for each other, and so lower the threshold.
        groups = inputs.group_rows(embedded.rows)
        places = inputs.distinct_rows(groups, eligible=torch.ones_like(groups, dtype=torch.bool)).sort().values
        rows = embedded.rows[places]
        labels = None if embedded.labels is None else [embedded.labels[place] for place in places.tolist()]
        if use_classes and labels is None:
            raise ValueError("use_classes=True needs a whole number or a text for each input, after it in a batch.")
        if use_classes is None:
            use_classes = labels is not None and 2 * len(set(labels)) <= len(labels)  # and not ids
        self.scorer.to(self._device).fit(rows.to(self._device), classes=labels if use_classes else None)
        self._assign(weight_sample=self._sample_weights(), input_places=places.to(self.input_places.device))
        self._checked_marks = None
        return self

    def has_fitted_weights(self, tolerance: float = 0.0) -> bool:
        """Say whether a sample of the model's weights is as it was at the fit, within this relative tolerance."""
        now, fitted = self._sample_weights().float(), self.weight_sample.float()
        return now.shape == fitted.shape and torch.allclose(now, fitted, rtol=tolerance, atol=1e-4 * tolerance)

    # The model

    @property
    def _tap(self) -> Tap:
        return Tap(self.model, self.layer, self.side, self.pooling, self.feature_dim, self.batch_dim)

    @property
    def _device(self) -> torch.device:
        return next(self._model_tensors(), self.weight_sample).device

    @property
    def _scorer_device(self) -> torch.device:
        """The model may move without its guard, as when a Trainer takes it to a GPU and back."""
        return self.scorer.row_scores.device

    def _run(self, call: Call) -> tuple[Any, Tensor]:
        if self.is_fitted and not inputs.is_exporting():
            self._warn_of_other_weights()
        return self._tap.run(call)

    def _model_tensors(self) -> Iterator[Tensor]:
        return (weight for weight in self.model.parameters() if weight.is_floating_point() and weight.numel())

    def _sample_weights(self) -> Tensor:
        samples = [
            weight.detach().flatten()[:: -(-weight.numel() // _SAMPLED_WEIGHTS)] for weight in self._model_tensors()
        ]
        return torch.cat(
            [self.weight_sample[:0].float(), *(sample.to(self.weight_sample.device) for sample in samples)]
        )

    @inputs.eager
    def _warn_of_other_weights(self) -> None:
        marks = torch_compat.marks_of(list(self._model_tensors()))
        if marks == self._checked_marks:
            return
        self._checked_marks = marks
        if not self.has_fitted_weights(_ROUNDING):
            warnings.warn("The model's weights have changed since its guard was fitted. Fit it again.", stacklevel=2)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError.of(self)
