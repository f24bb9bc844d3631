"""Explicit vectors for Numba kernels.

A `Vector` is plain LLVM vector IR, which LLVM lowers to whatever the CPU has: nothing here is tied to an
instruction set. Operators work lane by lane, and a comparison of integers gives lanes of all ones or all
zeros (`>` reads them as signed). Loads and stores take flat, contiguous arrays and check no bounds.

Use a comparison where it is made. If its result crosses a branch, LLVM carries it as one bit a lane, and without
AVX-512 it then works lane by lane. `tests/backends/numba/test_vectors.py` reads the assembly for that fault.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CACHE_LINE = 64
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# One register with AVX-512 or AVX2, and two with NEON. Wider vectors would leave too few registers for the sums.
VECTOR_BYTES = 64 if "+avx512bw" in _FEATURES else 32

# Shuffles are cheapest inside so many bytes.
ROW_BYTES = 16

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
FUSE = ("contract",)


class Vector(types.Type):
    """The Numba type of `lanes` numbers of one dtype."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define(functions: tuple[Callable[..., Any], ...], on_integers: Any, on_floats: Any = None) -> None:
    """Let Python's `functions` take two vectors of one type."""

    def typer(a: Any, b: Any) -> Any:
        return a if isinstance(a, Vector) and a == b else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_float = isinstance(signature.return_type.dtype, types.Float)
        return (on_floats if is_float else on_integers)(builder, *args)

    for function in functions:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, Vector, Vector)(lower)


def minimum(a: Any, b: Any) -> Any:
    """The smaller of two unsigned lanes. For kernels only."""
    raise NotImplementedError


def maximum(a: Any, b: Any) -> Any:
    """The larger of two floating or signed lanes. For kernels only."""
    raise NotImplementedError


_define((operator.add, operator.iadd), ir.IRBuilder.add, lambda b, x, y: b.fadd(x, y, flags=FUSE))
_define((operator.sub, operator.isub), ir.IRBuilder.sub, lambda b, x, y: b.fsub(x, y, flags=FUSE))
_define((operator.mul,), ir.IRBuilder.mul, lambda b, x, y: b.fmul(x, y, flags=FUSE))
_define((operator.truediv,), None, ir.IRBuilder.fdiv)
_define((operator.and_,), ir.IRBuilder.and_)
_define((operator.or_, operator.ior), ir.IRBuilder.or_)
_define((operator.xor,), ir.IRBuilder.xor)
_define((operator.eq,), lambda b, x, y: b.sext(b.icmp_unsigned("==", x, y), x.type))
_define((operator.ne,), lambda b, x, y: b.sext(b.icmp_unsigned("!=", x, y), x.type))
_define((operator.gt,), lambda b, x, y: b.sext(b.icmp_signed(">", x, y), x.type))
_define((minimum,), lambda b, x, y: b.select(b.icmp_unsigned("<", x, y), x, y))
_define(
    (maximum,),
    lambda b, x, y: b.select(b.icmp_signed(">", x, y), x, y),
    lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y),
)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _copy(builder: Any, to: Any, source: Any, count: Any, array_type: Any) -> None:
    with builder.if_then(builder.icmp_signed(">", count, _I64(0))):
        cgutils.raw_memcpy(builder, to, source, count, array_type.dtype.bitwidth // 8)


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    """How many of the array's items fill a vector, or a vector's own number, as a compile-time constant."""
    lanes = array.lanes if isinstance(array, Vector) else VECTOR_BYTES * 8 // array.dtype.bitwidth
    return types.literal(lanes)(array), lambda *_: _I64(lanes)


@intrinsic
def line_of(typing: Any, array: Any) -> Any:
    """The same for a cache line, which is the unit of the kernels that wait for memory."""
    items = CACHE_LINE * 8 // array.dtype.bitwidth
    return types.literal(items)(array), lambda *_: _I64(items)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + lanes]"""
    vector = Vector(array.dtype, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], context.get_value_type(vector))
        return builder.load(address, align=1)

    return vector(array, types.intp, lanes), codegen


@intrinsic(prefer_literal=True)
def load_part(typing: Any, array: Any, index: Any, count: Any, lanes: Any) -> Any:
    """`load`, but of at most `count` items. The other lanes are 0."""
    vector = Vector(array.dtype, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        address = _address(context, builder, array, args[0], args[1], kind)
        result = cgutils.alloca_once(builder, kind)
        with builder.if_else(builder.icmp_signed(">=", args[2], _I64(vector.lanes)), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1), result)
            with part:
                spare = cgutils.alloca_once(builder, kind)
                builder.store(kind(None), spare)
                _copy(builder, spare, address, args[2], array)
                builder.store(builder.load(spare), result)
        return builder.load(result)

    return vector(array, types.intp, types.intp, lanes), codegen


@intrinsic
def columns(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """The columns of a tile, as whole vectors. Its rows start at `index`, `stride` apart, and hold `ROW_BYTES`."""
    width, lanes = (size * 8 // array.dtype.bitwidth for size in (ROW_BYTES, VECTOR_BYTES))

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(Vector(array.dtype, width))
        first = _address(context, builder, array, args[0], args[1], kind.element)
        starts = accumulate([args[2]] * (lanes - 1), lambda start, step: builder.gep(start, [step]), initial=first)
        rows = [builder.load(builder.bitcast(start, kind.as_pointer()), align=1) for start in starts]
        # Squares are put side by side, and then all transposed by interleaving their halves again and again.
        while len(rows) > width:
            half, both = len(rows) // 2, list(range(2 * rows[0].type.count))
            pairs = [i // width * 2 * width + i % width for i in range(half)]
            rows = [_shuffle(builder, rows[i], rows[i + width], both) for i in pairs]
        low = [i // width * width + i % width // 2 + i % 2 * lanes for i in range(lanes)]
        high = [i + width // 2 for i in low]
        for _ in range(width.bit_length() - 1):
            halves = zip(rows[: width // 2], rows[width // 2 :], strict=True)
            rows = [_shuffle(builder, a, b, order) for a, b in halves for order in (low, high)]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(Vector(array.dtype, lanes), width)(array, types.intp, types.intp), codegen


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[index : index + lanes] = vector"""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)

    return (types.void(array, types.intp, vector), codegen) if vector.dtype == array.dtype else None


@intrinsic
def store_part(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """`store`, but of at most `count` lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], args[3].type)
        with builder.if_else(builder.icmp_signed(">=", args[2], _I64(vector.lanes)), likely=True) as (whole, part):
            with whole:
                builder.store(args[3], address, align=1)
            with part:
                _copy(builder, address, cgutils.alloca_once_value(builder, args[3]), args[2], array)

    return (types.void(array, types.intp, types.intp, vector), codegen) if vector.dtype == array.dtype else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array[index], which may be out of bounds."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], ir.IntType(8))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.void(array, types.intp), codegen


@intrinsic(prefer_literal=True)
def splat(typing: Any, array: Any, value: Any, lanes: Any) -> Any:
    """`value` in every lane, in the array's dtype."""
    vector = Vector(array.dtype, lanes.literal_value)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[1], value, array.dtype)
        first = builder.insert_element(context.get_value_type(vector)(None), scalar, _I32(0))
        return _shuffle(builder, first, first, [0] * vector.lanes)

    return vector(array, value, lanes), codegen


@intrinsic
def convert(typing: Any, array: Any, vector: Any) -> Any:
    """Integer lanes in the array's dtype: cut short or filled with zeros, or for floats read as signed."""
    result = Vector(array.dtype, vector.lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        resize = builder.zext if result.dtype.bitwidth > vector.dtype.bitwidth else builder.trunc
        cast = builder.sitofp if isinstance(result.dtype, types.Float) else resize
        return cast(args[1], context.get_value_type(result))

    return result(array, vector), codegen


@intrinsic
def select(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """The lanes of `a` where `mask` is negative, as a comparison is where it holds, and those of `b` elsewhere."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(mask.dtype, types.Float) else builder.icmp_signed
        return builder.select(compare("<", args[0], args[0].type(None)), args[1], args[2])

    return (a(mask, a, b), codegen) if a == b else None


@intrinsic
def highest(typing: Any, vector: Any) -> Any:
    """The largest of the signed lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.smax.v{vector.lanes}i{vector.dtype.bitwidth}"
        return call(builder, name, args[0].type.element, args[0])

    return vector.dtype(vector), codegen


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes: an int64 for unsigned integers, a float64 for floats."""
    is_float = isinstance(vector.dtype, types.Float)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = vector.lanes
        if not is_float:
            word = _I32 if vector.dtype.bitwidth < 32 else _I64
            wide = builder.zext(args[0], ir.VectorType(word, lanes))
            return builder.zext(call(builder, f"llvm.vector.reduce.add.v{lanes}{word}", word, wide), _I64)
        sums = args[0]
        if vector.dtype == types.float32:
            sums = builder.fpext(sums, ir.VectorType(ir.DoubleType(), lanes))
        while lanes := lanes // 2:
            halves = (_shuffle(builder, sums, sums, list(range(i, i + lanes))) for i in (0, lanes))
            sums = builder.fadd(*halves)
        return builder.extract_element(sums, _I32(0))

    return (types.float64 if is_float else types.int64)(vector), codegen


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A comparison of up to 32 lanes as an integer, with one bit per lane."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.icmp_unsigned("!=", args[0], args[0].type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(mask.lanes)), _I64)

    return types.int64(mask), codegen


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit, or 64 if there is none."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), codegen


def _rearranger(order: Callable[[int], list[int]]) -> Any:
    """An intrinsic that deals the lanes of two vectors out to two new ones."""

    def rearrange(typing: Any, a: Any, b: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            picks = order(a.lanes)
            halves = [_shuffle(builder, args[0], args[1], half) for half in (picks[: a.lanes], picks[a.lanes :])]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(a, 2)(a, b), codegen

    return intrinsic(rearrange)


unzip = _rearranger(lambda n: [*range(0, 2 * n, 2), *range(1, 2 * n, 2)])
interleave = _rearranger(lambda n: [i // 2 + i % 2 * n for i in range(2 * n)])
