"""Vectors of floats, in arithmetic that needs no library and no special instruction."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epr_torch._backends.numba.simd import FUSE, Vector, call

_I32 = ir.IntType(32)


@intrinsic
def widen(typing: Any, vector: Any, is_half: Any) -> Any:
    """Floats as they are, and the bits of float16 (if `is_half`) or bfloat16 as float32."""
    if isinstance(vector.dtype, types.Float):
        return vector(vector, is_half), lambda context, builder, signature, args: args[0]
    result = Vector(types.float32, vector.lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, floats = ir.VectorType(_I32, vector.lanes), context.get_value_type(result)

        def word(value: int) -> Any:
            return words([value] * vector.lanes)

        raw = builder.zext(args[0], words)
        bfloat, size = builder.shl(raw, word(16)), builder.and_(raw, word(0x7FFF))
        # float16's exponent has a bias of 15, not 127. Infinity and NaN go on to the highest exponent.
        bias = builder.select(builder.icmp_signed("<", size, word(0x7C00)), word(112 << 23), word(224 << 23))
        normal = builder.add(builder.shl(size, word(13)), bias)
        tiny = builder.bitcast(
            builder.fmul(builder.sitofp(size, floats), floats([2.0**-24] * vector.lanes)), words
        )
        half = builder.select(builder.icmp_signed("<", size, word(0x400)), tiny, normal)
        half = builder.or_(half, builder.and_(bfloat, word(-(1 << 31))))
        return builder.bitcast(builder.select(args[1], half, bfloat), floats)

    return result(vector, types.boolean), codegen


@intrinsic
def narrow(typing: Any, vector: Any, is_half: Any) -> Any:
    """From float32 to the bits of the nearest float16 (if `is_half`) or bfloat16. A tie goes to the even one."""
    result = Vector(types.int16, vector.lanes)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, floats = ir.VectorType(_I32, vector.lanes), args[0].type

        def word(value: int) -> Any:
            return words([value] * vector.lanes)

        def rounded(raw: Any, dropped: int) -> Any:
            is_odd = builder.and_(builder.lshr(raw, word(dropped)), word(1))
            return builder.lshr(builder.add(builder.add(raw, is_odd), word(2 ** (dropped - 1) - 1)), word(dropped))

        def below(limit: int, a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed("<", size, word(limit)), a, b)

        raw = builder.bitcast(args[0], words)
        size, sign = builder.and_(raw, word(2**31 - 1)), builder.and_(builder.lshr(raw, word(16)), word(0x8000))
        # Adding a half leaves float16's denormals, rounded, in the low bits.
        tiny = builder.bitcast(builder.fadd(builder.bitcast(size, floats), floats([0.5] * vector.lanes)), words)
        normal = below(143 << 23, rounded(builder.sub(size, word(112 << 23)), 13), word(0x7C00))
        finite = builder.select(args[1], below(113 << 23, tiny, normal), rounded(size, 16))
        bits = builder.or_(below(0x7F800001, finite, word(0x7FFF)), sign)
        return builder.trunc(bits, context.get_value_type(result))

    return result(vector, types.boolean), codegen


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """exp(x) for x <= 0, NaN for NaN. In float32 it is 0 below -40, which keeps products out of denormals."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,) = args
        if vector.dtype == types.float64:
            return call(builder, f"llvm.exp.v{vector.lanes}f64", x.type, x)

        def number(value: float) -> Any:
            return x.type([value] * vector.lanes)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=FUSE), c, flags=FUSE)

        # x = n ln 2 + r. Adding 1.5 * 2**23 rounds to n, and leaves 2**n's exponent in the low bits.
        shift = number(1.5 * 2**23 + 127)
        shifted = multiply_add(x, number(1 / math.log(2)), shift)
        n = builder.fsub(shifted, shift)
        short_ln2 = 355 / 512  # few enough bits for n times it to be exact
        r = multiply_add(n, number(short_ln2 - math.log(2)), multiply_add(n, number(-short_ln2), x))
        series = number(1 / math.factorial(7))
        for power in reversed(range(7)):
            series = multiply_add(series, r, number(1 / math.factorial(power)))
        words = ir.VectorType(_I32, vector.lanes)
        scale = builder.shl(builder.bitcast(shifted, words), words([23] * vector.lanes))
        result = builder.fmul(series, builder.bitcast(scale, x.type))
        return builder.select(builder.fcmp_ordered("<", x, number(-40.0)), number(0.0), result)

    return vector(vector), codegen
