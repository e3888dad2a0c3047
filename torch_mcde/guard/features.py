"""The features that one layer of a model gives during a call, as one row for each input."""

import difflib
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_mcde.encoders.encoding import eval_mode
from torch_mcde.guard.calls import Call

PoolingName = Literal["mean", "first", "last"]
SideName = Literal["output", "input"]

_SEQUENCE_LAYERS = (
    *(nn.RNNBase, nn.MultiheadAttention, nn.Transformer),
    *(nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.TransformerDecoder, nn.TransformerDecoderLayer),
)


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """Return the submodule of this name, or refuse it with the names that are most like it."""
    try:
        return model.get_submodule(name)
    except AttributeError:
        names = [own for own, _ in model.named_modules() if own]
        alike = difflib.get_close_matches(name, names, n=5, cutoff=0.5) or names[-5:]
        raise ValueError(f"The model has no layer {name!r}. It has {alike}; see model.named_modules().") from None


@dataclass(frozen=True)
class Tap:
    """Runs a model with a hook on one layer, which is there only for that call. The fields are the guard's options."""

    model: nn.Module
    layer: str
    side: SideName
    pooling: PoolingName
    feature_dim: int | None
    batch_dim: int | None

    def run(self, call: Call) -> tuple[Any, Tensor]:
        """Return the model's output in eval mode, and the `(N, D)` pooled features."""
        pooled: list[Tensor] = []
        thread = threading.get_ident()

        def take(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any = None) -> None:
            if threading.get_ident() == thread:  # another thread may be calling the same model
                features = output if self.side == "output" else (*args, *kwargs.values())
                pooled.append(self._pool(self._first_tensor(features), call))  # now, before an in-place operation

        layer = find_layer(self.model, self.layer)
        register = layer.register_forward_hook if self.side == "output" else layer.register_forward_pre_hook
        with register(take, with_kwargs=True), eval_mode(self.model):
            output = self.model(*call.args, **call.kwargs)
        if len(pooled) != 1:
            raise ValueError(
                f"The layer {self.layer!r} ran {len(pooled)} times in one call. Choose one that runs once. "
                "If the model is compiled, guard it as it is, and compile the guard."
            )
        return output, pooled[0]

    def _first_tensor(self, features: Any) -> Tensor:
        while isinstance(features, tuple | list | Mapping) and features:
            features = next(iter(features.values() if isinstance(features, Mapping) else features))
        if not isinstance(features, Tensor) or not features.is_floating_point() or features.ndim == 0:
            found = features.dtype if isinstance(features, Tensor) else type(features).__name__
            raise ValueError(f"The {self.side} of the layer {self.layer!r} must be a batch of floats, not {found}.")
        return features.detach()

    def _pool(self, x: Tensor, call: Call) -> Tensor:
        mask = call.token_mask(self.model)
        if x.is_nested:  # as inside nn.TransformerEncoder, which has then dropped the padding
            return torch.cat([self._pool_tokens(tokens[None].float(), mask=None) for tokens in x.unbind()])
        x = x.to(torch.promote_types(x.dtype, torch.float32), copy=x.ndim <= 2)
        if x.ndim == 3 and self._has_tokens_first():
            x = x.transpose(0, 1)
        elif self.batch_dim is None and call.input_count() not in (None, x.shape[0]):
            raise ValueError(
                f"The layer {self.layer!r} has the shape {tuple(x.shape)} for {call.input_count()} inputs. Choose one "
                "whose first dimension is the batch, or give batch_dim."
            )
        if x.ndim <= 2:
            return x if x.ndim == 2 else x[:, None]
        tokens = x.movedim(self._feature_dim(x), -1).flatten(1, -2)
        return self._pool_tokens(tokens, mask if x.ndim == 3 else None)

    def _pool_tokens(self, tokens: Tensor, mask: Tensor | None) -> Tensor:
        """Pool `(N, T, D)` tokens, or the places of a feature map, without those whose `(N, T)` mask is False."""
        if mask is None:
            if self.pooling == "mean":
                return tokens.mean(1)
            return tokens[:, 0 if self.pooling == "first" else -1].clone()
        if mask.shape != tokens.shape[:2]:
            raise ValueError(
                f"The mask has the shape {tuple(mask.shape)}, but the layer {self.layer!r} has {tokens.shape[1]} "
                "tokens. Choose a layer that has one for each entry of the mask, or one after the pooling."
            )
        mask = mask.to(tokens.device)
        if self.pooling != "mean":
            ranks = mask.cumsum(1)
            mask = mask & (ranks == (1 if self.pooling == "first" else ranks[:, -1:]))
        return tokens.where(mask[:, :, None], 0).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)

    def _feature_dim(self, x: Tensor) -> int:
        """Feature maps have their channels first, and tokens last. Of three dimensions, a 1-D convolution tells."""
        if self.feature_dim is not None:
            if not self.feature_dim % x.ndim > 0 or not -x.ndim <= self.feature_dim < x.ndim:
                raise ValueError(f"feature_dim={self.feature_dim} is no dimension after the batch in {tuple(x.shape)}.")
            return self.feature_dim
        return 1 if x.ndim > 3 or isinstance(self._last_projection(), nn.Conv1d) else -1

    def _last_projection(self) -> nn.Module | None:
        """Return the last linear layer or convolution that is registered up to the tapped features."""
        layer = find_layer(self.model, self.layer)
        modules = list(self.model.modules())
        own = list(layer.modules()) if self.side == "output" else []
        candidates = [*modules[: modules.index(layer)], *own]
        kinds = (nn.Linear, nn.Conv1d, nn.RNNBase, nn.LayerNorm, nn.Embedding)
        return next((module for module in reversed(candidates) if isinstance(module, kinds)), None)

    def _has_tokens_first(self) -> bool:
        """Torch's own transformers and recurrent layers put the tokens before the batch, unless told otherwise."""
        if self.batch_dim is not None:
            return self.batch_dim == 1
        layer = find_layer(self.model, self.layer)
        if not _is_not_batch_first(self.model):
            return False
        if isinstance(layer, _SEQUENCE_LAYERS):
            return _is_not_batch_first(layer)
        raise ValueError(
            f"The model has a part with batch_first=False, so it is not clear where the layer {self.layer!r} has its "
            "batch. Give batch_dim=0 for (batch, tokens, features), or batch_dim=1."
        )


def _is_not_batch_first(module: nn.Module) -> bool:
    return any(getattr(part, "batch_first", True) is False for part in module.modules())
