"""Embed texts with a Hugging Face model, by the settings that sentence-transformers saves with it."""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_mcde.encoders.pretrained import Identity, digest, load_pretrained, read_settings, read_tensors, short_reason
from torch_mcde.inputs import is_out_of_memory
from torch_mcde.progress import with_progress

_NO_LIMIT = 1_000_000  # a tokenizer that knows no limit gives a larger number
_RESERVED_POSITIONS = 2  # RoBERTa's first are not for tokens

_E5 = re.compile(r"intfloat/(multilingual-)?e5-(small|base|large)(-v2|-unsupervised)?")
_E5_PREFIX = "query: "  # which only these models' cards state


def _sum(tokens: Tensor, weights: Tensor) -> Tensor:
    return (tokens * weights).sum(1)


def _mean(tokens: Tensor, weights: Tensor) -> Tensor:
    return _sum(tokens, weights) / weights.sum(1).clamp_min(1)


def _positions(mask: Tensor) -> Tensor:
    """Return each token's position from 1, and 0 for the masked ones."""
    return mask * torch.arange(1, mask.shape[1] + 1, device=mask.device).unsqueeze(1)


# From `(N, T, D)` token embeddings and an `(N, T, 1)` mask, in the order in which several are joined.
_POOLINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cls": lambda tokens, mask: _sum(tokens, mask * (mask.cumsum(1) == 1)),
    "max": lambda tokens, mask: tokens.masked_fill(mask == 0, -torch.inf).amax(1),
    "mean": _mean,
    "mean_sqrt_len_tokens": lambda tokens, mask: _sum(tokens, mask) / mask.sum(1).clamp_min(1).sqrt(),
    "weightedmean": lambda tokens, mask: _mean(tokens, _positions(mask)),
    "lasttoken": lambda tokens, mask: _sum(tokens, mask * (mask.flip(1).cumsum(1).flip(1) == 1)),
}
_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "Identity": lambda x: x,
    "Tanh": torch.tanh,
    "ReLU": F.relu,
    "GELU": F.gelu,
}


@dataclass(frozen=True, kw_only=True)
class _Preprocessing:
    """A saved run holds these fields. The defaults are what format version 2 did for every model."""

    max_length: int  # in tokens
    padding_side: str
    prefix: str = ""
    lower_case: bool = False
    pooling: list[str] = field(default_factory=lambda: ["mean"])
    pools_prefix: bool = True
    dense: list[dict[str, str]] = field(default_factory=list)  # each layer's file, hash and activation


class TextEncoder:
    """A model with its tokenizer. Embeddings keep their length, since scaling them is the scorer's `geometry`.

    Args:
        name: Its name or folder.
        fitted: The model that a saved run was fitted with, as for `load_pretrained`. Its preprocessing is used,
            whatever the model's own files say now.
        prefix: What to put before each text, in place of the model's own prefix.
        as_in_version_2: Ignore the model's settings, as that format did.

    Attributes:
        identity: The model's name, revision, hash and preprocessing, which a saved run records.
        prefix: What is put before each text.
        max_length: The tokens of a text that are read.
    """

    def __init__(
        self, name: str, fitted: Identity | None = None, *, prefix: str | None = None, as_in_version_2: bool = False
    ) -> None:
        model = load_pretrained(name, fitted)
        network = model.network
        if network.main_input_name != "input_ids" or hasattr(network, "vision_model"):
            raise ValueError(
                f"{model.identity['name']} is no model for text. Choose a sentence model, or give no name."
            )
        self._network = network.get_encoder() if network.config.is_encoder_decoder else network
        self._tokenizer = model.tokenizer()
        self._tokenizer.pad_token = self._tokenizer.pad_token or self._tokenizer.eos_token

        if fitted is not None and "preprocessing" in fitted:
            self._settings = _Preprocessing(**fitted["preprocessing"])
        elif fitted is not None or as_in_version_2:
            self._settings = _Preprocessing(max_length=self._usual_length(), padding_side=self._tokenizer.padding_side)
        else:
            self._settings = self._own_preprocessing(model.identity, prefix)
        if prefix not in (None, self._settings.prefix):
            raise ValueError(f"The texts were fitted with the prefix {self._settings.prefix!r}, not {prefix!r}.")
        self._tokenizer.padding_side = self._settings.padding_side
        self._dense_weights = [_dense_weights(model.identity, layer) for layer in self._settings.dense]
        self.identity = model.identity | {"preprocessing": asdict(self._settings)}
        self.prefix = self._settings.prefix
        self.max_length = self._settings.max_length

    @torch.no_grad()
    def embed(self, texts: list[str], batch_size: int) -> tuple[Tensor, list[bool]]:
        """Return the `(N, D)` embeddings, and whether each text was cut. Equal texts get equal embeddings."""
        distinct = sorted(dict.fromkeys(texts), key=len)  # a batch of like lengths needs little padding
        embeddings = []
        is_cut = []
        for start in with_progress(range(0, len(distinct), batch_size), "embedding", "batch"):
            batch = [self._prepared(text) for text in distinct[start : start + batch_size]]
            embeddings.append(self._embed_batch(batch))
            with_one_more = self._tokenizer(batch, truncation=True, max_length=self.max_length + 1)
            is_cut += [len(tokens) > self.max_length for tokens in with_one_more["input_ids"]]
        place_of = {text: place for place, text in enumerate(distinct)}
        places = [place_of[text] for text in texts]
        return torch.cat(embeddings)[places], [is_cut[place] for place in places]

    def _prepared(self, text: str) -> str:
        return (self.prefix + text).lower() if self._settings.lower_case else self.prefix + text

    def _embed_batch(self, batch: list[str]) -> Tensor:
        try:
            tokens = self._tokenizer(
                batch, padding=True, truncation=True, max_length=self.max_length, return_tensors="pt"
            )
            token_embeddings = self._network(**tokens).last_hidden_state
        except Exception as error:  # each model has its own
            if is_out_of_memory(error):
                raise
            raise ValueError(
                f"{self.identity['name']} cannot embed these texts ({short_reason(error)}). Choose a sentence model."
            ) from error
        mask = tokens["attention_mask"].unsqueeze(2)  # 0 for padding
        if self.prefix and not self._settings.pools_prefix:
            mask = mask * (mask.cumsum(1) > self._prefix_length())
        embeddings = torch.cat([_POOLINGS[name](token_embeddings, mask) for name in self._settings.pooling], dim=1)
        for layer, weights in zip(self._settings.dense, self._dense_weights, strict=True):
            embeddings = F.linear(embeddings, weights["linear.weight"], weights.get("linear.bias"))
            embeddings = _ACTIVATIONS[layer["activation"]](embeddings)
        return embeddings

    def _prefix_length(self) -> int:
        """Count the prefix's tokens, with any special one before it, but none after it."""
        tokens = self._tokenizer(self._prepared(""))["input_ids"]
        return len(tokens) - (tokens[-1] in self._tokenizer.all_special_ids)

    def _usual_length(self) -> int:
        if self._tokenizer.model_max_length <= _NO_LIMIT:
            return int(self._tokenizer.model_max_length)
        return getattr(self._network.config, "max_position_embeddings", _NO_LIMIT) - _RESERVED_POSITIONS

    def _own_preprocessing(self, model: Identity, prefix: str | None) -> _Preprocessing:
        folders = _module_folders(model)
        tokenizing = read_settings(model, "sentence_bert_config.json")
        pooling = read_settings(model, f"{folders.get('Pooling', ['1_Pooling'])[0]}/config.json")
        length = tokenizing.get("max_seq_length") or self._usual_length()
        positions = getattr(self._network.config, "max_position_embeddings", -1)  # XLNet's is -1 too
        return _Preprocessing(
            max_length=min(length, positions) if positions > 0 else length,
            padding_side="right",  # so that a token's position does not depend on the batch
            prefix=_own_prefix(model) if prefix is None else prefix,
            lower_case=tokenizing.get("do_lower_case", False),
            pooling=_pooling_names(model, pooling),
            pools_prefix=pooling.get("include_prompt", True),
            dense=[_describe_dense(model, folder) for folder in folders.get("Dense", [])],
        )


def embed_texts(texts: list[str], model: str, batch_size: int) -> Tensor:
    """Return the `(N, D)` embeddings of texts, by the model of this name or folder."""
    return TextEncoder(model).embed(texts, batch_size)[0]


def _module_folders(model: Identity) -> dict[str, list[str]]:
    """Return the folders of a sentence model's modules, by their class."""
    folders: dict[str, list[str]] = {}
    for module in read_settings(model, "modules.json"):
        kind = module["type"].rpartition(".")[2]
        is_known = kind in ("Transformer", "Pooling", "Dense", "Normalize", "Dropout")
        if not is_known or (kind == "Dense" and "Normalize" in folders):
            raise _unsupported(model, f"the module {module['type']}")
        folders.setdefault(kind, []).append(module["path"])
    return folders


def _own_prefix(model: Identity) -> str:
    settings = read_settings(model, "config_sentence_transformers.json")
    if settings.get("default_prompt_name") is not None:
        return settings.get("prompts", {}).get(settings["default_prompt_name"]) or ""
    return _E5_PREFIX if _E5.fullmatch(model["name"]) else ""


def _pooling_names(model: Identity, settings: dict[str, Any]) -> list[str]:
    """Older files have a key for each way, such as `pooling_mode_cls_token`."""
    switched_on = [
        name
        for name in _POOLINGS
        if any(settings.get(f"pooling_mode_{name}{ending}") for ending in ("", "_token", "_tokens"))
    ]
    given = settings.get("pooling_mode") or switched_on or "mean"
    names = [given] if isinstance(given, str) else given
    if not _POOLINGS.keys() >= set(names):
        raise _unsupported(model, f"the pooling {given}")
    return names


def _describe_dense(model: Identity, folder: str) -> dict[str, str]:
    settings = read_settings(model, f"{folder}/config.json")
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    file = f"{folder}/model.safetensors"
    weights = read_tensors(model, file)
    if not weights or activation not in _ACTIVATIONS or settings.get("use_residual"):
        raise _unsupported(model, f"in {folder} a layer that is no plain one in safetensors")
    return {"file": file, "weights": digest(weights.values()), "activation": activation}


def _dense_weights(model: Identity, layer: dict[str, str]) -> dict[str, Tensor]:
    weights = {key: weight.float() for key, weight in read_tensors(model, layer["file"]).items()}
    if digest(weights.values()) != layer["weights"]:
        raise ValueError(f"The model {model['name']} lacks the {layer['file']} that was fitted. Copy its whole folder.")
    return weights


def _unsupported(model: Identity, part: str) -> ValueError:
    return ValueError(f"The model {model['name']} has {part}, which is not supported. Choose another.")
