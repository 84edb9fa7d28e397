"""How the kernels are compiled.

Kernels are plain loops. Those compile several times faster than array expressions, and without BLAS
no result depends on a thread count. Numba's cache watches only a kernel's own file: after editing a
routine that other files call, delete this package's __pycache__.
"""

from collections.abc import Callable
from typing import cast

from numba.extending import register_jitable

from hil.host.compiling import Function, compiled

# Sums may be reordered, so that they vectorise. Infinity and NaN keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Callable from Python, and cached on disk."""
    return compiled(**_OPTIONS)(function)


def routine(function: Function) -> Function:
    """For kernels only. It allocates nothing, which spares it reference counting."""
    return cast(Function, _inner(function, _nrt=False))


def allocating_routine(function: Function) -> Function:
    """For kernels only."""
    return cast(Function, _inner(function, _nrt=True))


def _inner(function: Callable, **options: bool) -> Callable:
    # Unlike a dispatcher without a Python wrapper, this stays an ordinary function outside kernels.
    return register_jitable(**_OPTIONS, **options)(function)
