"""The decorator through which every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from hil.host.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable)

_COMPILED_FUNCTION_PREFIX = "_ZN"  # of the symbols that Numba makes from Python functions


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Numba's `njit`, cached on disk. The kernel gives the same bits whether it was compiled or loaded."""

    def decorate(function: Function) -> Function:
        kernel = njit(pipeline_class=_SelfContainedCompiler, **options)(function)
        kernel._cache = KernelCache(function)
        return cast(Function, kernel)

    return decorate


class _SelfContainedCode(JITCodeLibrary):
    """A kernel's machine code, which calls only its own copies of the routines that it uses.

    Each copy is optimised anew, so with fast maths each rounds in its own way. Left alone, all kernels would
    call the copy that the process met first, which is another after compiling than after loading.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if (
                function.name.startswith(_COMPILED_FUNCTION_PREFIX)
                and function.linkage.name == "linkonce_odr"
            ):
                function.linkage = "internal"


class _SelfContainedCompiler(Compiler):
    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _SelfContainedCode(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
