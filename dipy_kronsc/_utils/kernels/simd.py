"""SIMD vectors, for use inside tuned kernels.

A processor can add or multiply several numbers with one instruction, if they sit side
by side in one register. Numba uses this for long loops, but ours have only a few steps,
so we say it ourselves. Think of a vector as a tiny NumPy array of fixed length that is
never written to memory until you ask::

    x = load(array, 32, 16)       # like array.ravel()[32:48]
    store(out, 0, 2 * x + 1)      # like out.ravel()[:16] = 2 * x + 1
    total(x)                      # like x.sum()

Vectors add, subtract, multiply and divide with each other and with numbers, in the
precision and width of the first that is a vector; a narrower second one is repeated.
Widths are constants and powers of two. Positions count through a C-ordered array as if
it were flat, and only NUMBA_BOUNDSCHECK=1 checks them.

To use an operation, read its docstring, and ignore its first parameter. Its body
describes it to LLVM, the compiler behind Numba: each `intrinsic` is called while a
kernel compiles, with the types of its arguments. It returns its signature, and a
function that writes its instructions through `builder`.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.base import BaseContext as Context
from numba.core.typing import Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import subroutine

_CPU_FEATURES = config.CPU_FEATURES or codegen.get_host_cpu_features()
# The width of float32 vectors of which four fit in the registers, with some to spare.
WIDE = 64 if "+avx512f" in _CPU_FEATURES else 16
# Rows that are read `WIDE` numbers at a time are padded to a multiple of this.
PADDING = 64
# The length of the rows that `dot` takes is a multiple of this.
DOUBLES = 16
# The side of the square that `transpose` takes.
SQUARE = 16

# The annotation of a vector in a kernel. It has no class in Python.
Vector: TypeAlias = Any

_Type: TypeAlias = types.Type
_Builder: TypeAlias = ir.IRBuilder
_Value: TypeAlias = ir.Value
# An intrinsic's signature and its writer; None refuses the types of the arguments.
_Definition: TypeAlias = tuple[Signature, Callable] | None

_INT = ir.IntType(32)
_ALIGNMENT = 4  # bytes: a vector may start at any entry of an array


class VectorType(types.Type):
    """The Numba type of `width` numbers of one `dtype`."""

    def __init__(self, dtype: _Type, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        number = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, vector.width))


def _pointer(
    context: Context,
    builder: _Builder,
    array_type: _Type,
    array: _Value,
    first: _Value,
    vector: VectorType,
) -> _Value:
    """Return the address of the vector that starts at entry `first` of `array`."""
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for position in (first, builder.add(first, first.type(vector.width - 1))):
            cgutils.do_boundscheck(context, builder, position, fields.nitems)
    pointer_type = context.get_value_type(vector).as_pointer()
    return builder.bitcast(builder.gep(fields.data, [first]), pointer_type)


def _indices(places: Sequence[int]) -> _Value:
    """Return the constant vector of these integers."""
    return ir.VectorType(_INT, len(places))(list(places))


def _repeat(builder: _Builder, number: _Value, width: int) -> _Value:
    """Return the vector that holds `number` everywhere."""
    blank = ir.Constant(ir.VectorType(number.type, width), None)
    first = builder.insert_element(blank, number, _INT(0))
    return builder.shuffle_vector(first, blank, _indices([0] * width))


def _as_vector(
    context: Context, builder: _Builder, value: _Value, kind: _Type, vector: VectorType
) -> _Value:
    """Convert a number or a vector of type `kind` to the type `vector`."""
    if not isinstance(kind, VectorType):
        number = context.cast(builder, value, kind, vector.dtype)
        return _repeat(builder, number, vector.width)
    if kind.width != vector.width:
        repeated = [index % kind.width for index in range(vector.width)]
        value = builder.shuffle_vector(value, value, _indices(repeated))
    if kind.dtype == vector.dtype:
        return value
    convert = builder.fpext if vector.dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(vector))


def _call(builder: _Builder, name: str, result: ir.Type, *args: _Value) -> _Value:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args)


def _compare_with_zero(builder: _Builder, relation: str, values: _Value) -> _Value:
    """Return an integer with a bit set for each entry in that `relation` to zero."""
    holds = builder.fcmp_ordered(relation, values, values.type(None))
    return builder.bitcast(holds, ir.IntType(values.type.count))


@intrinsic(prefer_literal=True)
def load(_: object, array: _Type, position: _Type, width: _Type) -> _Definition:
    """Return `width` entries of `array` from `position` on; `width` is a constant."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = VectorType(array.dtype, width.literal_value)

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        pointer = _pointer(context, builder, array, args[0], args[1], vector)
        return builder.load(pointer, align=_ALIGNMENT)

    return vector(array, types.intp, width), build


@intrinsic
def store(_: object, array: _Type, position: _Type, values: VectorType) -> _Definition:
    """Write `values` to `array` from `position` on."""
    if array.layout != "C":
        return None
    vector = VectorType(array.dtype, values.width)

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], vector)
        converted = _as_vector(context, builder, args[2], values, vector)
        builder.store(converted, pointer, _ALIGNMENT)

    return types.void(array, types.intp, values), build


@intrinsic(prefer_literal=True)
def zeros(_: object, like: _Type, width: _Type) -> _Definition:
    """Return `width` zeros in the precision of the array `like`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = VectorType(like.dtype, width.literal_value)
    return vector(like, width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def put(_: object, values: VectorType, index: _Type, number: _Type) -> _Definition:
    """Return `values` with `number` at one `index`."""
    width = values.width

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        wanted = _repeat(builder, args[1], width)
        is_wanted = builder.icmp_signed("==", _indices(range(width)), wanted)
        return builder.select(is_wanted, _repeat(builder, args[2], width), args[0])

    return values(values, types.int32, values.dtype), build


@intrinsic
def total(_: object, values: VectorType) -> _Definition:
    """Return the sum of the entries of `values`."""

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        name = f"llvm.vector.reduce.fadd.v{values.width}f{values.dtype.bitwidth}"
        number = args[0].type.element
        result = _call(builder, name, number, number(-0.0), args[0])
        result.fastmath.add("reassoc")
        return result

    return values.dtype(values), build


@intrinsic
def top_key(
    _: object, values: VectorType, index_mask: _Type, absolute: _Type
) -> _Definition:
    """Return an integer that orders like the largest of `values`, in float32.

    Its bits under `index_mask` are replaced by the index of that value, so one integer
    maximum finds both. It is negative if all values are, unless their `absolute` sizes
    are compared.
    """
    width = values.width

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        singles = VectorType(types.float32, width)
        rounded = _as_vector(context, builder, args[0], values, singles)
        bits = builder.bitcast(rounded, ir.VectorType(_INT, width))
        sign_bit = builder.select(args[2], _INT(-(2**31)), _INT(0))
        kept = _repeat(builder, builder.not_(builder.or_(args[1], sign_bit)), width)
        keys = builder.or_(builder.and_(bits, kept), _indices(range(width)))
        return _call(builder, f"llvm.vector.reduce.smax.v{width}i32", _INT, keys)

    return types.int32(values, types.int32, types.boolean), build


@intrinsic
def first_zero(_: object, values: VectorType) -> _Definition:
    """Return the index of the first zero in `values`, or the width if none is."""

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        bits = _compare_with_zero(builder, "==", args[0])
        return builder.zext(builder.cttz(bits, cgutils.false_bit), ir.IntType(64))

    return types.int64(values), build


@intrinsic
def any_negative(_: object, values: VectorType) -> _Definition:
    """Return whether an entry of `values` is below zero."""

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        bits = _compare_with_zero(builder, "<", args[0])
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values), build


@intrinsic
def prefetch(_: object, array: _Type, position: _Type) -> _Definition:
    """Start to bring the cache line at `position` near; any position is safe."""

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        hints = _INT(0), _INT(3), _INT(1)  # to read, into the nearest cache, as data
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, *hints)

    return types.void(array, types.intp), build


@intrinsic
def folded(_: object, start: VectorType, values: VectorType) -> _Definition:
    """Return `start` plus each part of `values` that is as wide."""

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> _Value:
        sums, whole = args
        for first in range(0, values.width, start.width):
            places = _indices(range(first, first + start.width))
            part = builder.shuffle_vector(whole, whole, places)
            sums = builder.fadd(sums, part, flags=["contract"])
        return sums

    return start(start, values), build


@intrinsic
def transpose(
    _: object,
    source: _Type,
    start: _Type,
    step: _Type,
    out: _Type,
    out_start: _Type,
    out_step: _Type,
) -> _Definition:
    """Write the transpose of `SQUARE` rows, each a `step` after the last, to `out`."""
    if source != out or source.layout != "C":
        return None
    vector = VectorType(source.dtype, SQUARE)
    half = SQUARE // 2
    zipped = [side + index for index in range(SQUARE) for side in (0, SQUARE)]

    def build(context: Context, builder: _Builder, _: Signature, args: list) -> None:
        def pointers(array: _Value, first: _Value, stride: _Value) -> Iterable[_Value]:
            for row in range(SQUARE):
                place = builder.add(first, builder.mul(stride, stride.type(row)))
                yield _pointer(context, builder, source, array, place, vector)

        rows = [builder.load(place, align=_ALIGNMENT) for place in pointers(*args[:3])]
        # Each round rotates the bits of (row, column) by one; in the end they swap.
        for _round in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[row], rows[row + half], _indices(part))
                for row in range(half)
                for part in (zipped[:SQUARE], zipped[SQUARE:])
            ]
        for row, pointer in zip(rows, pointers(*args[3:]), strict=True):
            builder.store(row, pointer, _ALIGNMENT)

    return types.void(*(source, types.intp, types.intp) * 2), build


@subroutine
def dot(matrix: NDArray, row: int, vector: NDArray) -> float:
    """Return ``matrix[row] @ vector``, whose length is a multiple of `DOUBLES`."""
    sums = zeros(matrix, DOUBLES)
    for first in range(0, len(vector), DOUBLES):
        entries = load(matrix, row * len(vector) + first, DOUBLES)
        sums += entries * load(vector, first, DOUBLES)
    return total(sums)


def _arithmetic_type(left: _Type, right: _Type) -> VectorType | None:
    """Return the type of the first operand that is a vector."""
    return next((side for side in (left, right) if isinstance(side, VectorType)), None)


def _define_arithmetic(instruction: str, *operators: Callable) -> None:
    """Let Python's `operators` stand for LLVM's `instruction` on vectors."""

    def build(
        context: Context, builder: _Builder, signature: Signature, args: list
    ) -> _Value:
        operands = (
            _as_vector(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for function in operators:
        type_callable(function)(lambda _: _arithmetic_type)
        lower_builtin(function, VectorType, VectorType)(build)
        lower_builtin(function, VectorType, types.Number)(build)
        lower_builtin(function, types.Number, VectorType)(build)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
