"""A numba type for `WIDTH` float64 values that move through the same arithmetic together.

A kernel solves that many small problems at once, one in each lane, and reads as scalar code. Every
operation is portable LLVM, which splits the vector on CPUs with narrower registers. Lanes never
mix, so a result does not depend on the problems beside it.

Lanes live in flat float64 arrays: lane vector ``i`` is ``array[WIDTH * i : WIDTH * (i + 1)]``.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distgp.kernels.jit import LANES, inline
from distgp.types import Floats

WIDTH = LANES
SHIFT = WIDTH.bit_length() - 1
LAST = WIDTH - 1
EVERY = 2**WIDTH - 1
"""The mask of all lanes."""
Lane: TypeAlias = Any
# Numba and llvmlite have no annotations for these.
_Context: TypeAlias = Any
_Builder: TypeAlias = Any
_Value: TypeAlias = Any
_Values: TypeAlias = Sequence[_Value]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LaneType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lane")


_lane = _LaneType()


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def lane_array(count: int) -> Floats:
    """Allocate ``count`` zeroed lane vectors, aligned so that none straddles a cache line."""
    raw = np.zeros(count * WIDTH + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + count * WIDTH]


def _widen(context: _Context, builder: _Builder, value: Any, kind: Any) -> Any:
    if kind == _lane:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return lower


def _operation(result: Any = _lane) -> Callable[[Callable[..., Any]], Any]:
    """Turn an emitter of LLVM into a function of lanes. Numbers are spread over all lanes."""

    def define(emit: Callable[..., Any]) -> Any:
        def function(*lanes: Lane) -> Lane:
            raise TypeError(f"{emit.__name__} works only inside a kernel")

        def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
            kinds = [kind for kind in (a, b, c, d) if kind is not None]
            return result(*(types.unliteral(kind) for kind in kinds))

        function.__name__ = function.__qualname__ = emit.__name__
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(_lowering(emit))
        return function

    return define


def _arithmetic(instruction: str, *operators: Any) -> None:
    def typer(a: Any, b: Any) -> Any:
        numeric = all(kind == _lane or isinstance(kind, types.Number) for kind in (a, b))
        return _lane if numeric and _lane in (a, b) else None

    # "contract" lets a product and a sum fuse. Nothing is reassociated.
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for symbol in operators:
        type_callable(symbol)(lambda context: typer)
        for pair in (_lane, _lane), (_lane, types.Number), (types.Number, _lane):
            lower_builtin(symbol, *pair)(lower)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


def _call(builder: _Builder, name: str, result: Any, *values: _Value) -> Any:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


@_operation()
def splat(builder: _Builder, a: Lane) -> Lane:
    """A number in every lane."""
    return a


@_operation()
def sqrt(builder: _Builder, a: Lane) -> Lane:
    return _call(builder, f"llvm.sqrt.v{WIDTH}f64", _VECTOR, a)


@_operation()
def if_less(builder: _Builder, a: Lane, b: Lane, then: Lane, otherwise: Lane) -> Lane:
    """Select ``then`` where ``a < b``, else ``otherwise``."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation()
def add_square(builder: _Builder, running: Lane, a: Lane) -> Lane:
    """Compute ``running + a * a``, never fused, so that distances tie on every CPU or on none."""
    return builder.fadd(running, builder.fmul(a, a))


@_operation(types.int64)
def at_most(builder: _Builder, a: Lane, b: Lane) -> _Value:
    """An integer whose bit ``i`` says whether ``a <= b`` in lane ``i``."""
    mask = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH))
    return builder.zext(mask, ir.IntType(64))


@_operation()
def _times_power_of_two(builder: _Builder, a: Lane, power: Lane) -> Lane:
    """Add the integer in the low bits of ``power`` to the exponent of ``a``."""
    shifted = builder.shl(builder.bitcast(power, _BITS), ir.Constant(_BITS, [52] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(a, _BITS), shifted), _VECTOR)


TAGS = 2**13
"""The bound below which all tags lie. A tag changes its number by under 2e-12 of itself."""


@_operation()
def with_tag(builder: _Builder, a: Lane, tag: Lane) -> Lane:
    """Put a whole number in the lowest bits of ``a``, so that it follows ``a`` through a sort."""
    low = ir.Constant(_BITS, [TAGS - 1] * WIDTH)
    shifted = builder.bitcast(builder.fadd(tag, ir.Constant(_VECTOR, [2.0**52] * WIDTH)), _BITS)
    high = builder.and_(builder.bitcast(a, _BITS), builder.not_(low))
    return builder.bitcast(builder.or_(high, builder.and_(shifted, low)), _VECTOR)


@_operation()
def magnitude(builder: _Builder, a: Lane) -> Lane:
    return _call(builder, f"llvm.fabs.v{WIDTH}f64", _VECTOR, a)


def _address(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.mul(index, index.type(WIDTH))
    if context.enable_boundscheck:
        for offset in first, builder.add(first, index.type(WIDTH - 1)):
            cgutils.do_boundscheck(context, builder, offset, array.nitems)
    return builder.bitcast(builder.gep(array.data, [first]), _VECTOR.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _load(typing_context: _Context, array: Any, index: Any) -> Any:
    def emit(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_lane(array, types.intp), emit) if _holds_lanes(array) else None


def _store(typing_context: _Context, array: Any, index: Any, value: Any) -> Any:
    def emit(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lane), emit) if _holds_lanes(array) else None


def _pick(typing_context: _Context, value: Any, index: Any) -> Any:
    def emit(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
        return builder.extract_element(*values)

    return types.float64(_lane, types.intp), emit


def _first_bit(typing_context: _Context, mask: Any) -> Any:
    def emit(context: _Context, builder: _Builder, signature: Any, values: _Values) -> _Value:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), emit


_intrinsic: Any = intrinsic
load: Callable[[Floats, int], Lane] = _intrinsic(_load)
store: Callable[[Floats, int, Lane], None] = _intrinsic(_store)
pick: Callable[[Lane, int], float] = _intrinsic(_pick)
first_bit: Callable[[int], int] = _intrinsic(_first_bit)


@inline
def minimum(a: Lane, b: Lane) -> Lane:
    return if_less(a, b, a, b)


@inline
def maximum(a: Lane, b: Lane) -> Lane:
    return if_less(b, a, a, b)


@inline
def total(a: Lane) -> float:
    """The sum over the lanes."""
    low = (pick(a, 0) + pick(a, 1)) + (pick(a, 2) + pick(a, 3))
    if WIDTH == 4:
        return low
    return low + ((pick(a, 4) + pick(a, 5)) + (pick(a, 6) + pick(a, 7)))


@inline
def load_points(points: Floats, first: int, target: Floats) -> None:
    """Put the points from ``first`` in the lanes of ``target``. The last fills any spare lanes."""
    for lane in range(WIDTH):
        for k in range(points.shape[1]):
            target[k * WIDTH + lane] = points[min(first + lane, len(points) - 1), k]


@inline
def squared_distance(target: Floats, rows: Floats, row: int) -> Lane:
    """The squared distance from the point in each lane of ``target`` to one row."""
    r2 = splat(0.0)
    for k in range(rows.shape[1]):
        gap = load(target, k) - rows[row, k]
        r2 += gap * gap
    return r2


@inline
def squared_distances(target: Floats, rows: Floats, out: Floats) -> None:
    """Fill ``out`` with the `squared_distance` to every row. Four sums run side by side."""
    for quad in range(len(rows) >> 2):
        four = rows[4 * quad : 4 * quad + 4]
        a = b = c = d = splat(0.0)
        for k in range(rows.shape[1]):
            x = load(target, k)
            a += (x - four[0, k]) * (x - four[0, k])
            b += (x - four[1, k]) * (x - four[1, k])
            c += (x - four[2, k]) * (x - four[2, k])
            d += (x - four[3, k]) * (x - four[3, k])
        store(out, 4 * quad, a)
        store(out, 4 * quad + 1, b)
        store(out, 4 * quad + 2, c)
        store(out, 4 * quad + 3, d)
    for row in range(len(rows) & ~3, len(rows)):
        store(out, row, squared_distance(target, rows, row))


_ROUND = 1.5 * 2.0**52
# A Chebyshev fit to (exp(r) - 1 - r) / r² within ±log(2) / 2, exact to rounding.
_EXP = (
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662382,
    0.008333333333326084,
    0.0013888888917368961,
    0.0001984126987500397,
    2.480152105536419e-05,
    2.755725516812304e-06,
    2.7620202631315887e-07,
    2.5105313423078504e-08,
)


@inline
def decay(x: Lane) -> Lane:
    """Compute ``exp(-x)`` for ``0 <= x <= 700``. Past that the exponent wraps, so callers clamp."""
    power = _ROUND - x * 1.4426950408889634
    r = (_ROUND - power) * 0.6931471805599453 - x
    # Estrin's scheme: the pairs run side by side, where Horner's chain would stall the CPU.
    c = _EXP
    s = r * r
    t = s * s
    high = (c[6] + r * c[7]) + s * (c[8] + r * c[9])
    middle = (c[2] + r * c[3]) + s * (c[4] + r * c[5])
    return _times_power_of_two(1.0 + ((r + s * (c[0] + r * c[1])) + t * (middle + t * high)), power)
