"""The one way in which this project compiles with Numba.

Nothing uses `fastmath`: it lets each CPU order and fuse arithmetic its own way, and a key can move between CPUs.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mmdew_core.jit_cache import Cache
from mmdew_core.jit_linking import KernelCompiler, PartCompiler

F = TypeVar("F", bound=Callable[..., Any])

_ALWAYS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PART = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": PartCompiler, **_ALWAYS}

# Numba compiles a function once more for each literal argument. `whole(0)` is not a literal.
whole = cast(Callable[[int], int], np.int64)


def kernel(function: F, **options: bool) -> F:
    """Compile a function that Python calls. It releases the GIL, and its machine code is cached on disk."""
    compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_ALWAYS, **options)(function)
    compiled._cache = Cache(function)
    compiled.compile = _without_collection()(compiled.compile)
    return cast(F, compiled)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that cannot allocate, and so pays for no reference counts."""
    return kernel(function, _nrt=False)


def helper(function: F) -> F:
    """Compile a function that only jitted code calls. It cannot allocate, and it stays out of its callers' loops."""
    return cast(F, numba.njit(forceinline=False, **_PART)(function))


def inline(function: F) -> F:
    """Compile a `helper` into each of its callers."""
    return cast(F, numba.njit(forceinline=True, **_PART)(function))


def pasted(function: F) -> F:
    """Paste a function into its callers before they compile. Unlike a `helper`, it may return an array or record."""
    return cast(F, numba.njit(inline="always")(function))


@inline
def natural(number: int) -> int:
    """A number that is never negative. The compiler can tell, and drops its code for indexes from the end."""
    return number & (2**63 - 1)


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
