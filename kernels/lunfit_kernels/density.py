"""How kernels call a luminosity function: through a C function pointer.

    count = density(theta, t, u, size, out, landmarks)

It writes ln[t g(t | θ)], the density per unit u = ln t, for `size` points into `out`. It also
writes `count` landmarks, as pairs (u, width in u): a peak of that width, or a jump or kink if the
width is 0. A count of −1 says that θ is outside the model's domain. A pointer lets each kernel be
compiled once for every model, a user's Python function included.
"""

import ctypes
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lunfit_kernels.jit import array_parts

MAX_LANDMARKS = 8  # room for the peaks and breaks of any one model

_pointer = types.CPointer(types.float64)
SIGNATURE = types.int64(_pointer, _pointer, _pointer, types.int64, _pointer, _pointer)

_address, _count = ctypes.c_void_p, ctypes.c_int64
DensityPointer = ctypes.CFUNCTYPE(_count, _address, _address, _address, _count, _address, _address)


@intrinsic
def call_density(
    typing_context: Any,
    address: Any,
    theta: Any,
    t: Any,
    u: Any,
    size: Any,
    out: Any,
    landmarks: Any,
) -> Any:
    """Call the density at `address` on contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            array_parts(context, builder, kind, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function_type = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), values)

    return types.int64(types.int64, theta, t, u, types.int64, out, landmarks), generate
