"""Keeps a compiled kernel on disk. A cache that is missing, damaged or unwritable costs only a compile."""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from numba.core import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.serialize import dumps

from hil.host.cache_folders import spare_cache_folder
from hil.host.interrupts import interrupts_held


class KernelCache(NullCache):
    """Tries the folder that Numba would choose, and then the spare one."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._usual = self._cache_in(config.CACHE_DIR)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with interrupts_held():  # LLVM calls back into Python, and crashes if that is cut short
            for cache in self._caches(make=False):
                with suppress(Exception):  # a damaged pickle can raise anything
                    if (compiled := cache.load_overload(signature, context)) is not None:
                        return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for cache in self._caches(make=True):
            with suppress(Exception):
                try:
                    cache.save_overload(signature, compiled)
                except Exception:
                    cache.flush()  # an empty index replaces the damaged one
                    cache.save_overload(signature, compiled)
                return

    def _caches(self, make: bool) -> Iterator[FunctionCache]:
        yield from self._usual
        if spare := spare_cache_folder(make):
            yield from self._cache_in(str(spare / "numba"))

    def _cache_in(self, folder: str) -> list[FunctionCache]:
        """With no folder, Numba tries the install and then the home folder."""
        configured, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            return [_CheckedCache(self._function)]
        except (RuntimeError, OSError):  # nothing there is writable
            return []
        finally:
            config.CACHE_DIR = configured


class _Checksummed(CompileResultCacheImpl):
    """Numba itself would run machine code in which a byte has changed."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, content = stored
        if hashlib.sha256(content).digest() != digest:
            return None
        return super().rebuild(context, pickle.loads(content))


class _CheckedCache(FunctionCache):
    _impl_class = _Checksummed
