"""Load a Hugging Face model, and check it against a saved run. Its weights must be safetensors, which hold no code."""

import contextlib
import hashlib
import json
import textwrap
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from torch_mcde.inputs import needing_memory, outside_inference_mode

IMAGE_MODEL = "facebook/dinov2-small"
TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"

_UNUSED_WEIGHTS = (
    "pooler.",
    "mask_token",
    "num_batches_tracked",
)  # a checkpoint may lack these, and nothing reads them
_REASON_LENGTH = 200
_NOT_FOUND = 404


class Identity(TypedDict):
    """What a saved run records of its pretrained model. Format version 2 has only the first three keys."""

    name: str  # on the hub, or the absolute path of a folder
    revision: str | None  # the hub's commit; a folder has none
    weights: str  # a SHA-256 of their values, as the model's files hold them
    loaded_weights: NotRequired[str]  # the same as transformers held them, which is `weights` in version 2
    preprocessing: NotRequired[dict[str, Any]]  # how the inputs were prepared, and the outputs pooled


@dataclass(frozen=True)
class Pretrained:
    """A model in eval mode, in float32 and without gradients."""

    network: Any
    identity: Identity

    def tokenizer(self) -> Any:
        """Load the model's tokenizer."""
        name = self.identity["name"]
        with _loading(name) as transformers:
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, revision=self.identity["revision"])
        if tokenizer.get_vocab().keys() <= set(tokenizer.all_special_tokens):  # transformers 5 makes one of nothing
            raise ValueError(f"The model {name} has no tokenizer. Save that in its folder too, with save_pretrained.")
        return tokenizer


def read_settings(model: Identity, file: str) -> Any:
    """Return the content of one of a model's JSON files, or an empty dict if it has no such file."""
    with _loading(model["name"]):
        path = _find_optional_file(model, file)
        return {} if path is None else json.loads(path.read_text(encoding="utf-8"))


def read_tensors(model: Identity, file: str) -> dict[str, Tensor]:
    """Return the content of one of a model's safetensors files, or an empty dict if it has no such file."""
    with _loading(model["name"]):
        from safetensors.torch import load_file

        path = _find_optional_file(model, file)
        return {} if path is None else load_file(path)


def full_name(name: str | Path) -> str:
    """Return a hub name unchanged, and a folder as an absolute path, so that a run opens from any directory."""
    return str(Path(name).resolve()) if Path(name).is_dir() else str(name)


def load_pretrained(name: str, fitted: Identity | None = None) -> Pretrained:
    """Load a model from the hub or from a folder.

    Args:
        name: Its name or folder.
        fitted: The model that a saved run was fitted with. Its revision is loaded, and a model with other weights
            raises a `ValueError`.
    """
    name = full_name(name)
    revision = fitted["revision"] if fitted is not None and fitted["name"] == name else None
    with _loading(name) as transformers, outside_inference_mode(), torch.random.fork_rng(devices=[]):
        revision = revision or _newest_revision(name)
        network, report = transformers.AutoModel.from_pretrained(
            name, revision=revision, use_safetensors=True, trust_remote_code=False, output_loading_info=True
        )
        network = network.float().eval().requires_grad_(False)

    missing = sorted(key for key in report["missing_keys"] if not _is_unused(key))
    if missing:
        raise ValueError(f"The model {name} lacks {len(missing)} of its weights, such as {missing[0]}. Choose another.")
    loaded = digest(weight for key, weight in network.state_dict().items() if not _is_unused(key))
    with _loading(name):
        stored = _digest_of_files(name, revision, without=set(report["unexpected_keys"]))
    identity = Identity(name=name, revision=revision, weights=stored or loaded, loaded_weights=loaded)
    if fitted is not None and not _have_same_weights(identity, fitted):
        raise ValueError(
            f"The model {name} has other weights than the {fitted['name']} that was fitted, so its scores would mean "
            "nothing. Give a folder with the fitted weights as the backbone, or fit again."
        )
    return Pretrained(network, identity)


def _is_unused(key: str) -> bool:
    return any(part in key for part in _UNUSED_WEIGHTS)


def _have_same_weights(one: Identity, other: Identity) -> bool:
    """One match is enough.

    The files stay the same if a later transformers splits or joins weights as it loads them. The loaded weights stay
    the same if the model is saved again in another layout. A commit of the hub never changes.
    """
    marks = [{model["revision"], model["weights"], model.get("loaded_weights")} - {None} for model in (one, other)]
    return not marks[0].isdisjoint(marks[1])


def digest(weights: Iterable[Tensor]) -> str:
    """Hash weights in float32, without their names and order, which transformers changes between its versions."""
    as_loaded = (weight.float() if weight.is_floating_point() else weight for weight in weights)
    digests = [hashlib.sha256(weight.cpu().contiguous().numpy().tobytes()).digest() for weight in as_loaded]
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _digest_of_files(name: str, revision: str | None, without: Collection[str]) -> str | None:
    """Hash the weights of a model that has been loaded, but not those of a head. None if its files are unusual."""
    from safetensors import safe_open

    def weights(paths: list[Path]) -> Iterator[Tensor]:
        for path in paths:
            with safe_open(path, "pt") as file:
                keys = file.keys()
                yield from (file.get_tensor(key) for key in keys if key not in without and not _is_unused(key))

    config = _find_file(name, "config.json", revision)
    if config is None:
        return None
    paths = [*config.parent.glob("model.safetensors")] or [*config.parent.glob("model-*-of-*.safetensors")]
    return digest(weights(paths)) if paths else None


def _newest_revision(name: str) -> str | None:
    if Path(name).is_dir():
        return None
    config = _find_file(name, "config.json", None)
    return None if config is None else config.parent.name  # the hub's cache has a folder for each commit


def _find_file(name: str, file: str, revision: str | None) -> Path | None:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.utils import EntryNotFoundError, LocalEntryNotFoundError

    if Path(name).is_dir():
        path = Path(name, file)
        return path if path.is_file() else None
    try:
        return Path(hf_hub_download(name, file, revision=revision))
    except LocalEntryNotFoundError as error:
        response = getattr(error.__cause__, "response", None)
        if getattr(response, "status_code", None) == _NOT_FOUND:  # from a mirror, which gives no code of the hub's
            return None
        raise  # the hub cannot be reached, so the file may well exist
    except EntryNotFoundError:
        return None


def _find_optional_file(model: Identity, file: str) -> Path | None:
    """A model in the cache must work offline, also where the cache does not know whether it has this file."""
    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.utils import LocalEntryNotFoundError

    name, revision = model["name"], model["revision"]
    try:
        return _find_file(name, file, revision)
    except LocalEntryNotFoundError:
        if try_to_load_from_cache(name, file, revision=revision) is None:  # or else it is known to be absent
            warnings.warn(f"The hub cannot be reached, so {name} is used as if it had no {file}.", stacklevel=1)
        return None


@contextlib.contextmanager
def _loading(name: str) -> Iterator[ModuleType]:
    """Yield the transformers library with its logging silenced, and turn its errors into one-line messages."""
    try:
        import transformers
    except ImportError as error:
        raise ImportError(
            "A pretrained model needs transformers: install torch-mcde with its [pretrained] extra, as in "
            'pip install ".[pretrained]" in its folder.'
        ) from error
    if name.startswith(("/", ".", "~")) and not Path(name).is_dir():
        raise FileNotFoundError(f"There is no model at {name}. Give the folder that holds it as the backbone.")

    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        with needing_memory(f"load the model {name}", "Choose a smaller one."):
            yield transformers
    except MemoryError:
        raise
    except Exception as error:  # the hub, its HTTP client and safetensors each have errors of their own
        way_out = "Install what it needs, or choose another." if isinstance(error, ImportError) else _way_out(name)
        raise OSError(f"The model {name} cannot be loaded ({short_reason(error)}). {way_out}") from error
    finally:
        logging.set_verbosity(verbosity)


def short_reason(error: Exception) -> str:
    """Return a library's error as a part of one line."""
    return textwrap.shorten(str(error), _REASON_LENGTH, placeholder=" ...") or type(error).__name__


def _way_out(name: str) -> str:
    if Path(name).is_dir():
        return "Its folder must hold what save_pretrained writes: config.json and safetensors weights."
    return "Check its name and the connection, or download it elsewhere and give its folder as the backbone."
