"""What modules save, how older saves are opened, and how a module notices that its tensors have changed."""

from torch_mcde.state.cache import NOT_READY_FOR_EXPORT, Cached
from torch_mcde.state.formats import FORMAT_VERSION, check_version
from torch_mcde.state.snapshot import Snapshot
from torch_mcde.state.stored import NotFittedError, Stored

__all__ = ["FORMAT_VERSION", "NOT_READY_FOR_EXPORT", "Cached", "NotFittedError", "Snapshot", "Stored", "check_version"]
