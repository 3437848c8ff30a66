"""The decorators that compile the kernels, and the place where compiled code is kept.

This module alone relies on details that Numba does not document: the options `_nrt`,
`no_cpython_wrapper` and `no_cfunc_wrapper`, the moment at which it reads `CACHE_DIR`, and the two
helpers of generated code below. pyproject.toml bounds its version, and tests check each detail.
"""

import functools
import os
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core import cgutils

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fast-math would fold away the tests for infinity and NaN. These flags let sums vectorise.
_FAST_MATH = frozenset({"reassoc", "contract", "arcp", "nsz"})


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache. Floating-point sums may be reordered."""
    return _cached(numba.njit, function, fastmath=set(_FAST_MATH), no_cfunc_wrapper=True)


def lean_kernel(function: _Function) -> _Function:
    """A `kernel` that allocates nothing, so that it need not count references to its arrays."""
    options = {"_nrt": False, "no_cfunc_wrapper": True}
    return _cached(numba.njit, function, fastmath=set(_FAST_MATH), **options)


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
    compiler = functools.partial(numba.cfunc, signature)
    return _cached(compiler, function, fastmath=set(_FAST_MATH))


def array_parts(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """In generated code, the `data` and the `shape` of an array of the Numba type `kind`."""
    return context.make_array(kind)(context, builder, array)


def llvm_function(builder: Any, signature: Any, name: str) -> Any:
    """In generated code, one of LLVM's own functions, such as `llvm.fabs.f64`."""
    return cgutils.get_or_insert_function(builder.module, signature, name)


def _cached(compiler: Callable[..., Any], function: _Function, **options: Any) -> _Function:
    # Numba reads CACHE_DIR when it decorates, so other packages keep their own setting.
    previous, root = numba.config.CACHE_DIR, cache_root()
    if root is not None:
        numba.config.CACHE_DIR = str(root / f"{_processor()}-{_stamp(function.__module__):08x}")
    try:
        decorate = compiler(cache=root is not None, error_model="numpy", **options)
        return cast(_Function, decorate(function))
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def cache_root() -> Path | None:
    """The first writable of NUMBA_CACHE_DIR, the package, the user's cache and a temporary folder.

    None if there is no such place; kernels are then compiled in every process.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    candidates = [
        Path(__file__).parent / "__pycache__",
        user_cache / "lunfit-hpc",
        Path(tempfile.gettempdir()) / f"lunfit-hpc-{os.getuid()}",
    ]
    if numba.config.CACHE_DIR:
        candidates.insert(0, Path(numba.config.CACHE_DIR))
    for folder in candidates:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Cached code is executed, so a folder that someone else made in /tmp will not do.
        if folder is not candidates[-1] or folder.stat().st_uid == os.getuid():
            return folder
    return None


@functools.cache
def _processor() -> str:
    """Nodes of different CPU models share a file system, but must not share cache slots."""
    return str(numba.config.CPU_NAME or llvm.get_host_cpu_name())


@functools.cache
def _stamp(module_name: str) -> int:
    """Checksum of a module and the kernel modules that it imports from.

    Numba alone does not notice a change in a function that was inlined from another file.
    """
    module = sys.modules[module_name]
    imported = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    checksum = zlib.crc32(Path(str(module.__file__)).read_bytes())
    for name in sorted(imported - {module_name}):
        if name.startswith("lunfit_kernels."):
            checksum = zlib.crc32(_stamp(name).to_bytes(4), checksum)
    return checksum
