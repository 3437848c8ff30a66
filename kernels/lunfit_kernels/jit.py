"""The decorators that compile the kernels.

Only this module and `cache` rely on details that Numba does not document. Here they are the options
`_nrt`, `no_cpython_wrapper` and `no_cfunc_wrapper`, the class `CFunc`, the attribute `_cache`, a
library's last step of optimisation, and the three helpers after `callback`. pyproject.toml bounds
its version, and tests check them.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import ccallback, cgutils, compiler, registry, sigutils

from lunfit_kernels.cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fast-math would fold away the tests for infinity and NaN. These flags let sums vectorise.
_FAST_MATH = frozenset({"reassoc", "contract", "arcp", "nsz"})


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache. Floating-point sums may be reordered."""
    return _cached(function)


def lean_kernel(function: _Function) -> _Function:
    """A `kernel` that allocates nothing, so that it need not count references to its arrays."""
    return _cached(function, _nrt=False)


def inner_kernel(function: _Function) -> _Function:
    """A helper for other kernels, which Python cannot call. It allocates nothing."""
    return _helper(function, forceinline=False)


def inline_kernel(function: _Function) -> _Function:
    """An `inner_kernel` that is pasted into its caller, so that the caller's loop vectorises."""
    return _helper(function, forceinline=True)


def _helper(function: _Function, forceinline: bool) -> _Function:
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorate = numba.njit(
        error_model="numpy", fastmath=set(_FAST_MATH), forceinline=forceinline, **options
    )
    return cast(_Function, decorate(function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function that other kernels can call through its `address`."""
    options = {"error_model": "numpy", "fastmath": set(_FAST_MATH)}
    types = sigutils.normalize_signature(signature)
    compiled = ccallback.CFunc(function, types, {}, options, pipeline_class=_SelfContained)
    compiled._cache = KernelCache(function)
    compiled.compile()
    return compiled


def start_compiler() -> None:
    """Do now what the first call of any kernel would: it takes far longer than loading one."""
    registry.cpu_target.target_context.refresh()


def array_parts(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """In generated code, the `data` and the `shape` of an array of the Numba type `kind`."""
    return context.make_array(kind)(context, builder, array)


def llvm_function(builder: Any, signature: Any, name: str) -> Any:
    """In generated code, one of LLVM's own functions, such as `llvm.fabs.f64`."""
    return cgutils.get_or_insert_function(builder.module, signature, name)


class _SelfContained(compiler.Compiler):
    """Makes a kernel call its own copies of the functions that it uses.

    Each kernel gets copies that are optimised with it, and may sum in another order. Numba gives
    them all one name, so that the first to be loaded serves all. The last digits would then depend
    on what a process had done before, and on whether it had compiled or found a cache.
    """

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = library = state.targetctx.codegen().create_library(state.func_id.func_name)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_and_hide() -> None:
            optimise()
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr":
                    function.linkage = "internal"

        library._optimize_final_module = optimise_and_hide
        return super().define_pipelines()


def _cached(function: _Function, **options: Any) -> _Function:
    # Rank 0 must answer the other ranks while it computes, so a kernel lets other threads run.
    options |= {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": _SelfContained}
    compiled = numba.njit(error_model="numpy", fastmath=set(_FAST_MATH), **options)(function)
    compiled._cache = KernelCache(function)
    return cast(_Function, compiled)
