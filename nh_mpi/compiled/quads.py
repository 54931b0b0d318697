"""Four doubles in one vector register, with +, -, * and /.

LLVM's own vectoriser spends more on the set-up of a 16-element loop than on the loop. These map to single
instructions under AVX2, and LLVM splits them on narrower CPUs.
"""

import operator
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from nh_mpi.compiled.structs import NUMBA_TYPES

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_quad = _QuadType()
if TYPE_CHECKING:
    Quad = Any
else:
    Quad = type("Quad", (), {})
NUMBA_TYPES[Quad] = _quad


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda a, b: _quad if a == b == _quad else None

    @lower_builtin(operation, _QuadType, _QuadType)
    def _emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])  # allows fused multiply-add, keeps NaN


_define(operator.truediv, "fdiv")
for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def _at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, *lanes: int) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_LANE, 4), list(lanes)))


def _gather(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for k, value in enumerate(values):
        vector = builder.insert_element(vector, value, _LANE(k))
    return vector


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    return _quad(pointer, types.int64), lambda c, builder, s, args: builder.load(_at(builder, *args), align=8)


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _at(builder, args[0], args[1]), align=8)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, _quad), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _quad(types.float64), lambda c, builder, s, args: _gather(builder, args * 4)


@intrinsic
def pack(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _quad(*[types.float64] * 4), lambda c, builder, s, args: _gather(builder, args)


@intrinsic
def lane(_: Any, value: Any, k: Any) -> Any:
    return types.float64(_quad, types.int64), lambda c, builder, s, args: builder.extract_element(*args)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the four lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = builder.fadd(args[0], _shuffle(builder, args[0], args[0], 2, 3, 0, 1))
        return builder.fadd(builder.extract_element(halves, _LANE(0)), builder.extract_element(halves, _LANE(1)))

    return types.float64(_quad), emit


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The quad of the four arguments' totals."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ab, cd = (
            builder.fadd(_shuffle(builder, u, v, 0, 4, 2, 6), _shuffle(builder, u, v, 1, 5, 3, 7))
            for u, v in (args[:2], args[2:])
        )
        return builder.fadd(_shuffle(builder, ab, cd, 0, 1, 4, 5), _shuffle(builder, ab, cd, 2, 3, 6, 7))

    return _quad(_quad, _quad, _quad, _quad), emit
