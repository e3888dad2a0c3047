"""What modules save, how older saves are opened, and how a module notices that its tensors have changed."""

from torch_mcde.state.stored import FORMAT_VERSION, NotFittedError, Stored, check_version

__all__ = ["FORMAT_VERSION", "NotFittedError", "Stored", "check_version"]
