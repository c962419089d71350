"""A Numba type that holds eight doubles, so that compiled code does eight computations at once.

Each of the eight places is a lane. The fit puts one patch in each lane, and the blend one place. Lanes never
mix, so a result does not depend on which other patches or places share its vector.

Compiled code gets a `Lanes` value from `load` or `splat`, and writes it to an array with `store`. Between
those it can use `+`, `-`, `*`, `/`, `sqrt`, `inverse_sqrt`, `magnitude`, `decay` and `if_less`. A plain
number that meets a `Lanes` value stands in every lane. None of this can be called from Python.

`as_single` gives a vector of singles, on which most operations are over twice as fast. It can meet only other
such vectors and plain numbers, and `as_double` is the way back.

Each operation is lowered, that is translated, straight to LLVM's vector instructions. So the hot loops do not
depend on an auto-vectoriser. LLVM splits the vectors to whatever width the processor has. A function here
that takes a `builder` computes nothing itself: it runs during compilation, and emits those instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8  # the number of lanes
Lanes = Any  # for annotations; the type itself exists only in compiled code

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)
_CACHE_LINE_BYTES = 64
_DOUBLE_BYTES = 8
# `decay` takes a greater argument as this one. Products of smaller results would be denormal, which is slow.
_GREATEST_DECAY = 80.0


class _LanesType(types.Type):
    """The type that Numba infers for a vector of WIDTH numbers of the type `element`."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Lanes({element})")


_LANES = _LanesType(types.float64)
_SINGLE_LANES = _LanesType(types.float32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba that such a value is one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES if numba_type == _LANES else _SINGLES)


class _Precision(NamedTuple):
    bits: int
    mantissa_bits: int  # the exponent lies above them
    highest_power: int  # of the series in `decay`; it is even


def _precision_of(vector: Any) -> _Precision:
    return _Precision(64, 52, 12) if vector.type == _DOUBLES else _Precision(32, 23, 6)


def _type_among(*operands: Any) -> Any:
    """Give the type of the vectors among some operands. It is None if there is none, or they differ."""
    kinds = {operand for operand in operands if isinstance(operand, _LanesType)}
    return kinds.pop() if len(kinds) == 1 else None


def aligned(*shape: int) -> np.ndarray:
    """Give zeros of shape (*shape, WIDTH), placed so that each vector fills exactly one cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _DOUBLE_BYTES
    return memory[start : start + size].reshape(*shape, WIDTH)


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Give the arguments of a call as vectors. A plain number is copied to every lane."""
    kind = _type_among(*signature.args) or signature.return_type
    undefined = context.get_value_type(kind)(ir.Undefined)
    vectors = []
    for numba_type, argument in zip(signature.args, arguments, strict=True):
        if numba_type == kind:
            vectors.append(argument)
            continue
        number = context.cast(builder, argument, numba_type, kind.element)
        in_first_lane = builder.insert_element(undefined, number, ir.IntType(32)(0))
        always_first_lane = ir.VectorType(ir.IntType(32), WIDTH)(None)  # a shuffle mask of zeros
        vectors.append(builder.shuffle_vector(in_first_lane, in_first_lane, always_first_lane))
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `emit(builder, *vectors)` into the kind of function that Numba calls to lower an operation."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, arguments))

    return lower


def _define_operator(functions: tuple[Any, ...], instruction: str) -> None:
    """Make these Python operators emit an LLVM instruction, when either of their operands is a vector."""

    def result_type(left: Any, right: Any) -> Any:
        return _type_among(left, right)

    def emit(builder: Any, left: Any, right: Any) -> Any:
        # "contract" lets LLVM fuse a multiplication with an addition. It allows no reordering.
        return getattr(builder, instruction)(left, right, flags=("contract",))

    operand_types = ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType))
    for function in functions:
        type_callable(function)(lambda context: result_type)
        for left_type, right_type in operand_types:
            lower_builtin(function, left_type, right_type)(_lowering(emit))


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def _declared(builder: Any, function_type: Any, name: str) -> Any:
    """Give one of LLVM's built-in functions, which a module must declare once before it calls it."""
    if name not in builder.module.globals:
        ir.Function(builder.module, function_type, name)
    return builder.module.globals[name]


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of one of LLVM's built-in functions on vectors."""
    function_type = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
    function = _declared(builder, function_type, f"llvm.{name}.v{WIDTH}f{_precision_of(vectors[0]).bits}")
    return builder.call(function, vectors)


def _multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    """Emit first * second + addend, which is one instruction on a processor that has it."""
    return _call(builder, "fmuladd", first, second, addend)


def _constant(like: Any, value: float) -> Any:
    """Give a number in every lane of a vector of the same type as another."""
    return like.type([value] * WIDTH)


def _taylor_terms(builder: Any, square: Any, powers: range) -> Any:
    """Emit Σ x^(p - q) / p! by Horner's rule. The `powers` p fall by twos to q, and `square` is x²."""
    total = _constant(square, 1 / math.factorial(powers[0]))
    for power in powers[1:]:
        total = _multiply_add(builder, total, square, _constant(square, 1 / math.factorial(power)))
    return total


def _decay(builder: Any, x: Any) -> Any:
    """Emit exp(-x), for x >= 0.

    With k the whole number nearest to -x / ln 2, and rest = -x - k ln 2, that is 2^k exp(rest). As |rest| is
    at most ln(2) / 2, the Taylor series of exp(rest) is short.
    """
    bits, mantissa_bits, highest_power = _precision_of(x)
    greatest = _constant(x, _GREATEST_DECAY if bits == 64 else _GREATEST_DECAY / 2)
    x = builder.select(builder.fcmp_ordered("<", x, greatest), x, greatest)

    # A number of this size has no fraction. So adding it rounds, and leaves k in the low bits of the sum.
    rounder = _constant(x, 1.5 * 2**mantissa_bits)
    k_plus_rounder = _multiply_add(builder, x, _constant(x, -1 / math.log(2)), rounder)
    k = builder.fsub(k_plus_rounder, rounder)
    rest = _multiply_add(builder, k, _constant(x, -math.log(2)), builder.fneg(x))

    # The even and the odd terms form two short chains, which the processor works on at the same time.
    square = builder.fmul(rest, rest)
    even_terms = _taylor_terms(builder, square, range(highest_power, -1, -2))
    odd_terms_over_rest = _taylor_terms(builder, square, range(highest_power - 1, 0, -2))
    series = _multiply_add(builder, odd_terms_over_rest, rest, even_terms)

    # To multiply by 2^k, add k to the bits of the exponent.
    integers = ir.VectorType(ir.IntType(bits), WIDTH)
    series_bits = builder.bitcast(series, integers)
    k_bits = builder.shl(builder.bitcast(k_plus_rounder, integers), integers([mantissa_bits] * WIDTH))
    return builder.bitcast(builder.add(series_bits, k_bits), x.type)


def _inverse_sqrt(builder: Any, x: Any) -> Any:
    """Emit 1 / √x, for x from 1 to 1e38, without the slow root and division of double precision.

    A guess g is computed in single precision. With e = 1 - x g², the answer is g / √(1 - e), and the series
    g (1 + e / 2 + 3 e² / 8) gives that to double precision.
    """
    root = _call(builder, "sqrt", builder.fptrunc(x, _SINGLES))
    guess = builder.fpext(builder.fdiv(_constant(root, 1.0), root), _DOUBLES)
    error = _multiply_add(builder, builder.fneg(x), builder.fmul(guess, guess), _constant(x, 1.0))
    series = _multiply_add(builder, error, _constant(x, 3 / 8), _constant(x, 1 / 2))
    return _multiply_add(builder, builder.fmul(guess, error), series, guess)


def _primitive(definition: Callable[..., Any]) -> Any:
    """Define an operation, as Numba's `intrinsic` does, but hide its Python signature from type checkers.

    `definition` takes a context and the types of the arguments. It gives the signature and the lowering.
    Callers pass no context.
    """
    return intrinsic(definition)


def _unary(emit: Callable[..., Any], result: Any = None) -> Any:
    """Define an operation on one vector or number. By default, its `result` is a vector of the same kind."""
    return intrinsic(
        lambda context, value: ((result or _type_among(value) or _LANES)(value), _lowering(emit))
    )


splat = _unary(lambda builder, value: value)  # one number in every lane
# x², which is never fused with an addition. So a sum of such squares is rounded as in scalar code.
square_unfused = _unary(lambda builder, value: builder.fmul(value, value))
sqrt = _unary(lambda builder, value: _call(builder, "sqrt", value))
magnitude = _unary(lambda builder, value: _call(builder, "fabs", value))  # |x|
decay = _unary(_decay)  # exp(-x)
inverse_sqrt = _unary(_inverse_sqrt)  # 1 / √x, of doubles
as_single = _unary(lambda builder, value: builder.fptrunc(value, _SINGLES), _SINGLE_LANES)
as_double = _unary(lambda builder, value: builder.fpext(value, _DOUBLES), _LANES)


@_primitive
def if_less(context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Give `then` in the lanes where left < right, and `otherwise` in the rest. Both are always computed."""

    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return (_type_among(left, right, then, otherwise) or _LANES)(left, right, then, otherwise), _lowering(
        emit
    )


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of a vector, for a call whose first two arguments are an array and a row."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _DOUBLES.as_pointer()), [row], inbounds=True)


@_primitive
def load(context: Any, array: Any, row: Any) -> Any:
    """Give `array.reshape(-1, WIDTH)[row]` of a contiguous array of doubles. The bounds are not checked.

    So `array[i, j]` of an array of shape (m, n, WIDTH) is `load(array, i * n + j)`.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_DOUBLE_BYTES)

    return _LANES(array, row), lower


@_primitive
def store(context: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector to the place that `load(array, row)` reads."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return types.void(array, row, _LANES), lower
