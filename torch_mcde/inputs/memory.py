"""A lack of memory, which each library reports in its own way."""

import contextlib
import errno
import re
from collections.abc import Iterator

_OF_TORCH = re.compile(r"can(no|')t allocate memory|not enough memory|out of memory|bad_alloc", re.IGNORECASE)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Say whether an error, or one that it was raised from, is a failed allocation."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    if isinstance(error, RuntimeError) and _OF_TORCH.search(str(error)):
        return True
    return is_out_of_memory(error.__cause__)


@contextlib.contextmanager
def needing_memory(purpose: str, way_out: str) -> Iterator[None]:
    """Turn a failed allocation into a `MemoryError` that says so, whatever it has been taken for meanwhile."""
    try:
        yield
    except Exception as error:
        is_explained = type(error) is MemoryError and error.__cause__ is not None
        if is_explained or not is_out_of_memory(error):
            raise
        raise MemoryError(f"There is not enough memory to {purpose}. {way_out}") from error
