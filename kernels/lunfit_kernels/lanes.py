"""Eight numbers at once, as one LLVM vector.

The likelihood's loops are too short for the compiler to vectorise well, so they say it outright.
LLVM splits a vector into whatever registers the processor has. Lanes take + − * / and abs, with
each other or with a plain number; they live only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from lunfit_kernels.jit import array_parts, llvm_function

WIDTH = 8  # double-precision numbers in the widest registers, those of AVX-512
Lanes = Any  # in annotations

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


class Code:
    """A number or a vector while its kernel is generated. Arithmetic on it emits instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _like(self, other: Any, element: Any = None) -> Any:
        if isinstance(other, Code):
            return other.value
        return ir.Constant(self._type(element) if element else self.value.type, other)

    def _type(self, element: Any) -> Any:
        is_vector = isinstance(self.value.type, ir.VectorType)
        return ir.VectorType(element, WIDTH) if is_vector else element

    def emit(self, instruction: str, other: Any) -> "Code":
        """An instruction with two operands, by its name in llvmlite."""
        flags = {"flags": ["contract"]} if instruction.startswith("f") else {}
        value = getattr(self.builder, instruction)(self.value, self._like(other), **flags)
        return Code(self.builder, value)

    def call(self, name: str) -> "Code":
        """An LLVM function of one argument, such as `fabs`."""
        kind = self.value.type
        suffix = f"v{WIDTH}f64" if isinstance(kind, ir.VectorType) else "f64"
        signature = ir.FunctionType(kind, [kind])
        function = llvm_function(self.builder, signature, f"llvm.{name}.{suffix}")
        return Code(self.builder, self.builder.call(function, [self.value]))

    def reinterpreted(self, element: Any) -> "Code":
        """The same bits as another type."""
        return Code(self.builder, self.builder.bitcast(self.value, self._type(element)))

    def choose(self, relation: str, bound: Any, if_so: Any, otherwise: Any) -> "Code":
        """`if_so` where self has the relation to `bound`; NaN has none."""
        holds = self.builder.fcmp_ordered(relation, self.value, self._like(bound))
        return Code(
            self.builder, self.builder.select(holds, self._like(if_so), self._like(otherwise))
        )

    def __add__(self, other: Any) -> "Code":
        return self.emit("fadd", other)

    def __sub__(self, other: Any) -> "Code":
        return self.emit("fsub", other)

    def __mul__(self, other: Any) -> "Code":
        return self.emit("fmul", other)

    def __truediv__(self, other: Any) -> "Code":
        return self.emit("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Code]:
    """The arguments as numbers, or all as vectors if the result is one."""
    operands = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _LANES:
            value = context.cast(builder, value, kind, types.float64)
            if signature.return_type == _LANES:
                single = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
                value = builder.shuffle_vector(single, single, ir.VectorType(_INDEX, WIDTH)(0))
        operands.append(Code(builder, value))
    return operands


def _generator(function: Callable[..., Code]) -> Callable[..., Any]:
    return lambda *call: function(*_operands(*call)).value


def elementwise(function: Callable[..., Code]) -> Any:
    """Make a function on `Code` callable in kernels, on numbers and on lanes alike."""

    def result(*kinds: Any) -> Any:
        return _LANES if _LANES in kinds else types.float64

    # Numba reads a typing function's parameters, so each count has its own.
    typers = {
        1: lambda a: result(a),
        2: lambda a, b: result(a, b),
        4: lambda a, b, c, d: result(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[function.__code__.co_argcount])
    lower_builtin(function, types.VarArg(types.Any))(_generator(function))
    return function


for _operation in (
    operator.add, operator.sub, operator.mul, operator.truediv, operator.iadd, operator.imul
):  # fmt: skip
    type_callable(_operation)(lambda context: lambda a, b: _LANES if _LANES in (a, b) else None)
    for _kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(_operation, *_kinds)(_generator(_operation))
type_callable(abs)(lambda context: lambda a: _LANES if a == _LANES else None)
lower_builtin(abs, _LANES)(_generator(lambda a: a.call("fabs")))


@elementwise
def if_less(a: Code, b: Code, if_so: Code, otherwise: Code) -> Code:
    """`if_so` where a < b, and `otherwise` elsewhere, NaN included."""
    return a.choose("<", b, if_so, otherwise)


@elementwise
def larger(a: Code, b: Code) -> Code:
    """The larger of the two; b if either is NaN."""
    return a.choose(">", b, a, b)


@elementwise
def smaller(a: Code, b: Code) -> Code:
    """The smaller of the two; b if either is NaN."""
    return a.choose("<", b, a, b)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = array_parts(context, builder, signature.args[0], arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """Eight elements of a contiguous array, from the flat index `start`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write eight elements of a contiguous array, from the flat index `start`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, types.int64, _LANES), generate


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    """A number in every lane."""
    return _LANES(types.float64), _generator(lambda code: code)


def _reduction(combine: Callable[[Code, Code], Code]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Code(builder, arguments[0])
        for distance in (4, 2, 1):
            partners = ir.VectorType(_INDEX, WIDTH)([lane ^ distance for lane in range(WIDTH)])
            code = combine(
                code, Code(builder, builder.shuffle_vector(code.value, code.value, partners))
            )
        return builder.extract_element(code.value, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def lane_sum(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(operator.add)


@intrinsic
def lane_max(typing_context: Any, lanes: Any) -> Any:
    """The largest lane."""
    return _reduction(larger)
