"""Compiling with Numba, and keeping its cache on disk sound."""

import contextlib
import warnings
import zlib
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from torch_mcde import inputs, kernels, reductions
from torch_mcde.reductions.backends import locks

locks.hold_over_fork(global_compiler_lock)  # Numba takes it to compile, and to read its cache


class _OptionalCache(FunctionCache):
    """Numba's cache, but a write that fails, as on a full disk, does not stop the call that compiled the code."""

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            with contextlib.suppress(OSError):
                self.flush()  # the index is written first, and may now name a file of older code
            warnings.warn(
                f"Compiled code cannot be kept in {self.cache_path} ({error.strerror}), so each process compiles it "
                "again. Name a folder with more room in the variable NUMBA_CACHE_DIR.",
                stacklevel=1,
            )


def compiled(function: Any) -> Any:
    """Compile on first use, without the GIL, and keep the code on disk wherever a cache can be written.

    Numba watches only the function's own file. If its code depends on others, use `compiled_as`.
    """
    dispatcher: Any = numba.njit(nogil=True)(function)
    with contextlib.suppress(RuntimeError):  # Numba found no writable folder
        dispatcher._cache = _OptionalCache(function)  # noqa: SLF001 (what cache=True does, which takes no class)
    return dispatcher


def compiled_as(name: str, function: Any) -> Any:
    """Compile one of several variants of a function, whose code is generated from `source_files`.

    Numba names its cache files after the function. A name for each variant keeps processes from racing for one
    index, and a checksum in the name retires code that was built from older sources.
    """
    sources = b"".join(path.read_bytes() for path in source_files())
    function.__qualname__ = f"{name}_{zlib.crc32(sources):x}"
    return compiled(function)


def inlined(function: Any) -> Any:
    """Make a function a step of compiled ones. It is compiled and cached as a part of its caller."""
    return numba.njit(inline="always")(function)


def source_files() -> list[Path]:
    """Return every file that can shape the generated code: the kernels, all of `reductions`, and what that imports."""
    packages = [Path(package.__file__ or "").parent for package in (inputs, reductions)]
    return [Path(kernels.__file__), *(path for package in packages for path in sorted(package.rglob("*.py")))]
