"""Compiling with Numba, and keeping its cache on disk sound."""

import zlib
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from torch_mcde import inputs, kernels, reductions
from torch_mcde.reductions.backends import locks

locks.hold_over_fork(global_compiler_lock)  # Numba takes it to compile, and to read its cache


def compiled(function: Any) -> Any:
    """Compile on first use, without the GIL, and keep the code on disk wherever a cache can be written.

    Numba watches only the function's own file. If its code depends on others, use `compiled_as`.
    """
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Numba found no writable folder
        return numba.njit(nogil=True)(function)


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
