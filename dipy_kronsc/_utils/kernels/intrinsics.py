"""The operations of `simd`, as LLVM's instructions.

Each `intrinsic` is called while a kernel compiles, with the types of its arguments. It
returns its signature, and a function that writes its instructions through `builder`.
Only this module and `cache` use Numba's internals.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

_INT = ir.IntType(32)
HAS_WIDE_REGISTERS = "+avx512f" in (
    config.CPU_FEATURES or codegen.get_host_cpu_features()
)
SQUARE = 16  # the side of what `transpose` takes


class Vector(types.Type):
    """The Numba type of `width` numbers of one `dtype`."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        number = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, vector.width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    first = args[1]
    if context.enable_boundscheck:
        for position in (first, builder.add(first, first.type(vector.width - 1))):
            cgutils.do_boundscheck(context, builder, position, array.nitems)
    pointer_type = context.get_value_type(vector).as_pointer()
    return builder.bitcast(builder.gep(array.data, [first]), pointer_type)


def _repeat(builder: Any, number: Any, width: int) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, width), None)
    first = builder.insert_element(blank, number, _INT(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT, width)(None))


def _pick(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    """Return the entries at `places` of two vectors, which are counted as one."""
    indices = ir.VectorType(_INT, len(places))([*places])
    return builder.shuffle_vector(first, second, indices)


def _as_vector(
    context: Any, builder: Any, value: Any, kind: Any, vector: Vector
) -> Any:
    if not isinstance(kind, Vector):
        number = context.cast(builder, value, kind, vector.dtype)
        return _repeat(builder, number, vector.width)
    if kind.width != vector.width:
        repeated = [*range(kind.width)] * (vector.width // kind.width)
        value = _pick(builder, value, value, repeated)
    if kind.dtype == vector.dtype:
        return value
    convert = builder.fpext if vector.dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(vector))


def _positions(width: int) -> Any:
    return ir.VectorType(_INT, width)(list(range(width)))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, position: Any, width: Any) -> Any:
    """Return `width` entries of `array` from `position` on; `width` is a constant."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, width.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _pointer(context, builder, signature, args, vector), align=4
        )

    return vector(array, types.intp, width), build


@intrinsic
def store(_: Any, array: Any, position: Any, values: Vector) -> Any:
    """Write `values` to `array` from `position` on."""
    if array.layout != "C":
        return None
    vector = Vector(array.dtype, values.width)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, signature, args, vector)
        builder.store(_as_vector(context, builder, args[2], values, vector), pointer, 4)

    return types.void(array, types.intp, values), build


@intrinsic(prefer_literal=True)
def zeros(_: Any, like: Any, width: Any) -> Any:
    """Return `width` zeros in the precision of the array `like`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(like.dtype, width.literal_value)
    return vector(like, width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def put(_: Any, values: Vector, index: Any, number: Any) -> Any:
    """Return `values` with `number` at one `index`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wanted = _repeat(builder, args[1], values.width)
        chosen = builder.icmp_signed("==", _positions(values.width), wanted)
        return builder.select(chosen, _repeat(builder, args[2], values.width), args[0])

    return values(values, types.int32, values.dtype), build


@intrinsic
def total(_: Any, values: Vector) -> Any:
    """Return the sum of the entries."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{values.width}f{values.dtype.bitwidth}"
        number = args[0].type.element
        result = _call(builder, name, number, number(-0.0), args[0])
        result.fastmath.add("reassoc")
        return result

    return values.dtype(values), build


@intrinsic
def top_key(_: Any, values: Vector, first: Any, index_mask: Any, absolute: Any) -> Any:
    """Return an integer that orders like the largest of `values`, in float32.

    Its bits under `index_mask` are replaced by `first` plus the index of that value.
    It is negative if all values are, unless their `absolute` sizes are compared.
    """
    width = values.width

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = _as_vector(context, builder, args[0], values, Vector(types.f4, width))
        bits = builder.bitcast(single, ir.VectorType(_INT, width))
        sign = builder.select(args[3], _INT(-(2**31)), _INT(0))
        kept = _repeat(builder, builder.not_(builder.or_(args[2], sign)), width)
        indices = builder.add(_positions(width), _repeat(builder, args[1], width))
        keys = builder.or_(builder.and_(bits, kept), indices)
        return _call(builder, f"llvm.vector.reduce.smax.v{width}i32", _INT, keys)

    return types.int32(values, types.int32, types.int32, types.boolean), build


@intrinsic
def first_zero(_: Any, values: Vector) -> Any:
    """Return the index of the first zero, or the width if none is."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_zero = builder.fcmp_ordered("==", args[0], args[0].type(None))
        bits = builder.bitcast(is_zero, ir.IntType(values.width))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), ir.IntType(64))

    return types.int64(values), build


@intrinsic
def any_negative(_: Any, values: Vector) -> Any:
    """Return whether an entry is below zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<", args[0], args[0].type(None))
        bits = builder.bitcast(below, ir.IntType(values.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values), build


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring the cache line at `position` near; any position is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        reading, nearest, as_data = _INT(0), _INT(3), _INT(1)
        _call(
            builder, "llvm.prefetch.p0", ir.VoidType(), place, reading, nearest, as_data
        )

    return types.void(array, types.intp), build


@intrinsic
def folded(_: Any, start: Vector, values: Vector) -> Any:
    """Return `start` plus each part of `values` that is as wide."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for first in range(0, values.width, start.width):
            part = _pick(builder, args[1], args[1], range(first, first + start.width))
            sums = builder.fadd(sums, part, flags=["contract"])
        return sums

    return start(start, values), build


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, step: Any, out: Any, out_start: Any, out_step: Any
) -> Any:
    """Write the transpose of `SQUARE` rows, each a `step` after the last."""
    vector, half = Vector(source.dtype, SQUARE), SQUARE // 2
    zipped = [side + index for index in range(SQUARE) for side in (0, SQUARE)]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pointers(array: Any, first: Any, stride: Any) -> list[Any]:
            places = (
                builder.add(first, builder.mul(stride, stride.type(row)))
                for row in range(SQUARE)
            )
            return [
                _pointer(context, builder, signature, (array, place), vector)
                for place in places
            ]

        rows = [builder.load(pointer, align=4) for pointer in pointers(*args[:3])]
        # Each round rotates the bits of (row, column) by one; in the end they swap.
        for _ in range(half.bit_length()):
            rows = [
                _pick(builder, rows[row], rows[row + half], part)
                for row in range(half)
                for part in (zipped[:SQUARE], zipped[SQUARE:])
            ]
        for row, pointer in zip(rows, pointers(*args[3:]), strict=True):
            builder.store(row, pointer, 4)

    if source != out or source.layout != "C":
        return None
    return types.void(*(source, types.intp, types.intp) * 2), build


def _arithmetic_type(left: Any, right: Any) -> Vector | None:
    return next((side for side in (left, right) if isinstance(side, Vector)), None)


def _define(operators: tuple[Callable, ...], instruction: str) -> None:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (
            _as_vector(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for function in operators:
        type_callable(function)(lambda _: _arithmetic_type)
        for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *sides)(build)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
