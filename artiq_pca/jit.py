"""Compile hot loops with numba if it is installed, and cache the result on disk.

Results are the same without numba. numba invalidates a cached function only when its own file changes, so
after a ``git pull`` it would run a stale helper or constant from another file. The cache is therefore keyed
by a hash of all imported source.

Importing this module imports numba, which takes seconds, so nothing that ARTIQ's repository scan imports may
import it. ``ARTIQ_PCA_NO_NUMBA=1`` disables numba.
"""

import hashlib
import logging
import operator
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

logger = logging.getLogger(__name__)


class FaultTolerantCache:
    """Wraps the disk cache of one compiled function, so that a cache error only causes recompilation."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached code for `signature`, or None."""
        try:
            code = self._inner.load_overload(signature, context)
        except Exception:  # a damaged file can raise almost anything
            _log_once("numba's cache of compiled loops is damaged, so they are compiled and stored again.")
            with suppress(OSError):
                self._inner.flush()
            return None
        if code is None:
            _log_once("Compiling fast loops. They are kept, so this is slow only once.", logging.INFO)
        return code

    def save_overload(self, signature: Any, code: Any) -> None:
        """Cache `code` for `signature`. Log a warning on failure."""
        try:
            self._inner.save_overload(signature, code)
        except Exception as error:
            warn_uncached(getattr(error, "strerror", None) or type(error).__name__)


def warn_uncached(cause: str) -> None:
    """Warn, once for each `cause`, that compiled loops cannot be cached."""
    _log_once(
        f"Compiled loops cannot be stored ({cause}), so each start compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space."
    )


@cache
def _log_once(message: str, level: int = logging.WARNING) -> None:
    logger.log(level, message)


@cache
def compute_source_hash(file: Path, module: str) -> str:
    """Return the SHA-256 of `file` and of all that it transitively imports from its own package."""
    root = file.parents[module.count(".") + (file.name == "__init__.py")]
    visited = {file}
    pending = [file]
    while pending:
        new_files = _find_imported_files(pending.pop(), root, module.partition(".")[0]) - visited
        visited |= new_files
        pending += new_files
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(visited)))).hexdigest()


@cache
def _find_imported_files(file: Path, root: Path, package: str) -> frozenset[Path]:
    # Only imports at the top level bind names that compiled code can see.
    pattern = rf"^from ({package}[\w.]*) import (\([^)]*\)|.*)"
    stems = []
    for module, names in re.findall(pattern, file.read_text("utf-8"), re.MULTILINE):
        module_path = root.joinpath(*module.split("."))
        stems += [module_path, *(module_path / name for name in re.findall(r"\b[a-z]\w*", names))]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return frozenset(filter(Path.is_file, files))


Function = TypeVar("Function", bound=Callable[..., Any])


def _find_numba() -> Any:
    if os.environ.get("ARTIQ_PCA_NO_NUMBA", "0") not in ("", "0"):
        return None
    try:
        import numba

        numba.njit(lambda: None)  # initialises LLVM, and compiles nothing
    except ModuleNotFoundError:
        return None
    except (ImportError, RuntimeError) as error:  # it rejects the installed numpy or llvmlite
        logging.getLogger(__name__).warning("Running without numba, which failed to initialise: %s", error)
        return None
    return numba


_numba = _find_numba()
COMPILED = _numba is not None


# Marks an index as non-negative, so that compiled code omits the wraparound check.
unsigned_index = cast(Callable[[int], int], np.uint64 if COMPILED else operator.index)


def _compile_function(function: Function, **options: Any) -> Function:
    if _numba is None:
        return function
    options["no_cfunc_wrapper"] = True
    try:
        compiled = _numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install with no writable cache directory
        warn_uncached("no cache folder is writable")
        return cast(Function, _numba.njit(**options)(function))
    with suppress(AttributeError, OSError):  # numba has no public API for a cached function's dependencies
        source = Path(function.__code__.co_filename)
        compiled._cache._cache_file._source_stamp = compute_source_hash(source, function.__module__)
    with suppress(AttributeError):
        compiled._cache = FaultTolerantCache(compiled._cache)
    return cast(Function, compiled)


def jit(function: Function) -> Function:
    """Compile `function` on its first call, and cache the result on disk for later processes."""
    return _compile_function(function)


def jit_inline(function: Function) -> Function:
    """Compile like `jit`, and inline. For a small helper whose call would cost more than its body."""
    return _compile_function(function, inline="always")


def jit_nogil(function: Function) -> Function:
    """Compile like `jit`, for a floating-point loop in parallel threads. Allows fused multiply-add."""
    return _compile_function(function, nogil=True, fastmath={"contract"}, error_model="numpy")


def jitable(function: Function) -> Function:
    """Make `function` callable from compiled code. Called from Python, it runs as Python.

    It is compiled once, not again for each constant argument. Division by zero is not caught.
    """
    return _register_jitable(function)


def jit_leaf(function: Function) -> Function:
    """Register like `jitable`, for a part of a hot loop that neither allocates nor returns an array.

    It is inlined and has no reference counting, so passing it a record of arrays costs nothing.
    """
    return _register_jitable(function, _nrt=False, forceinline=True)


def _register_jitable(function: Function, **options: Any) -> Function:
    if _numba is None:
        return function
    from numba.extending import register_jitable

    return register_jitable(error_model="numpy", **options)(function)
