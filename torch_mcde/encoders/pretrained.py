"""Load a Hugging Face model, and check it against a saved run. Its weights must be safetensors, which hold no code."""

import contextlib
import hashlib
import json
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypedDict

import torch
from torch import nn

from torch_mcde.inputs import outside_inference_mode

IMAGE_MODEL = "facebook/dinov2-small"
TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"

_UNUSED_WEIGHTS = (
    "pooler.",
    "mask_token",
    "num_batches_tracked",
)  # a checkpoint may lack these, and nothing reads them
_REASON_LENGTH = 200


class Identity(TypedDict):
    """The name, revision and hash by which a saved run identifies its pretrained model."""

    name: str  # on the hub, or the absolute path of a folder
    revision: str | None  # the hub's commit; a folder has none
    weights: str  # a SHA-256 of their values


@dataclass(frozen=True)
class Pretrained:
    """A model in eval mode, in float32 and without gradients."""

    network: Any
    identity: Identity

    def tokenizer(self) -> Any:
        """Load the model's tokenizer."""
        name = self.identity["name"]
        with _loading(name) as transformers:
            return transformers.AutoTokenizer.from_pretrained(name, revision=self.identity["revision"])

    def image_settings(self) -> dict[str, Any]:
        """Return the model's preprocessor_config.json, or an empty dict if it has none."""
        name = self.identity["name"]
        with _loading(name):
            path = _find_file(name, "preprocessor_config.json", self.identity["revision"])
            return {} if path is None else json.loads(path.read_text(encoding="utf-8"))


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
    identity = Identity(name=name, revision=revision, weights=_digest(network))
    if fitted is not None and identity["weights"] != fitted["weights"]:
        raise ValueError(
            f"The model {name} has other weights than the {fitted['name']} that was fitted, so its scores would mean "
            "nothing. Give a folder with the fitted weights as the backbone, or fit again."
        )
    return Pretrained(network, identity)


def _is_unused(key: str) -> bool:
    return any(part in key for part in _UNUSED_WEIGHTS)


def _digest(network: nn.Module) -> str:
    """Hash the weights without their names and order, which transformers changes between its versions."""
    weights = [weight for key, weight in network.state_dict().items() if not _is_unused(key)]
    digests = [hashlib.sha256(weight.cpu().contiguous().numpy().tobytes()).digest() for weight in weights]
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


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
    except LocalEntryNotFoundError:  # the hub cannot be reached, so the file may well exist
        raise
    except EntryNotFoundError:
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
        yield transformers
    except MemoryError:
        raise
    except Exception as error:  # the hub, its HTTP client and safetensors each have errors of their own
        reason = textwrap.shorten(str(error), _REASON_LENGTH, placeholder=" ...") or type(error).__name__
        way_out = "Install what it needs, or choose another." if isinstance(error, ImportError) else _way_out(name)
        raise OSError(f"The model {name} cannot be loaded ({reason}). {way_out}") from error
    finally:
        logging.set_verbosity(verbosity)


def _way_out(name: str) -> str:
    if Path(name).is_dir():
        return "Its folder must hold what save_pretrained writes: config.json and safetensors weights."
    return "Check its name and the connection, or download it elsewhere and give its folder as the backbone."
