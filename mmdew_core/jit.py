"""The one way in which this project compiles with Numba, and its cache.

Nothing uses `fastmath`: it lets each CPU order and fuse arithmetic its own way, and a key can move between CPUs.
"""

import gc
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

_HELPER = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Numba compiles a function once more for each literal argument. `whole(0)` is not a literal.
whole = cast(Callable[[int], int], np.int64)


def kernel(function: F, **options: bool) -> F:
    """Compile a function that Python calls. It releases the GIL, and its machine code is cached on disk."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = _Cache(function)
        compiled.compile = _without_collection()(compiled.compile)
    return cast(F, compiled)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that cannot allocate, and so pays for no reference counts."""
    return kernel(function, _nrt=False)


def helper(function: F) -> F:
    """Compile a function that only jitted code calls. It cannot allocate, so it pays for no reference counts."""
    return cast(F, numba.njit(**_HELPER)(function))


def inline(function: F) -> F:
    """Compile a small `helper` into each of its callers."""
    return cast(F, numba.njit(forceinline=True, **_HELPER)(function))


def pasted(function: F) -> F:
    """Paste a function into its callers before they compile. Unlike a `helper`, it may return an array or record."""
    return cast(F, numba.njit(inline="always")(function))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects that stay alive, and the garbage collector would walk them many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _fingerprint(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _cache_folders(source_folder: Path) -> list[Path]:
    name = hashlib.sha256(str(source_folder).encode()).hexdigest()[:16]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    chosen = [Path(numba.config.CACHE_DIR) / name] if numba.config.CACHE_DIR else []
    return [*chosen, source_folder / "__pycache__", home / "mmdew" / "jit" / name]


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _cache_folder(source_folder: Path) -> Path:
    """The first folder that can be written or already holds a cache, as in an image with a read-only file system."""
    folders = _cache_folders(source_folder)
    return next((folder for folder in folders if _writable(folder) or any(folder.glob("*.nbi"))), folders[0])


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    """Numba notices edits to a kernel's own file alone. This watches its folder and the core's, for helpers."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(_cache_folder(Path(self._py_file).parent))

    def get_source_stamp(self) -> tuple[str, str, bool]:
        return _fingerprint(Path(self._py_file).parent), sys.version, bool(numba.config.BOUNDSCHECK)

    def get_disambiguator(self) -> str:
        return f"{self._line}{'-checked' if numba.config.BOUNDSCHECK else ''}"


class _CacheImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheImpl

    def save_overload(self, sig: Any, data: Any) -> None:
        if _writable(Path(self.cache_path)):
            super().save_overload(sig, data)
