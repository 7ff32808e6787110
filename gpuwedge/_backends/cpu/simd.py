"""Fixed-width vectors for Numba kernels.

They are generic LLVM vectors, which LLVM splits to fit whatever CPU it compiles for. Loops written
with them do not depend on the auto-vectoriser, which cannot turn a comparison into a bit mask or
keep adders in registers. Offsets count elements from the start of a C-contiguous array, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.extending import intrinsic, models, overload, register_model

from gpuwedge._core.arrays import Host

_INDEX = ir.IntType(32)

_TRIPLE, _, _FEATURES = registry.cpu_target.target_context.codegen().magic_tuple()
_HAS = {feature[1:] for feature in _FEATURES.split(",") if feature.startswith("+")}
REGISTER_BYTES = 64 if "avx512bw" in _HAS else 32 if "avx2" in _HAS else 16
PAIR_PRODUCT_STEPS = 1 if _TRIPLE.startswith("x86_64") else 3
"""The instructions of `pair_products`, for each register. Arm multiplies twice, and then adds."""


def aligned(size: int) -> Host:
    """Return so many 64-bit words, starting on a cache line."""
    room = np.empty(size + 8, np.uint64)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + size]


class Vector(types.Type):
    """``count`` numbers of one scalar type."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    one = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(one, empty, ir.Constant(ir.VectorType(_INDEX, count), None))


def loader(count: int) -> Any:
    """Return the function that reads so many numbers from an array."""

    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, count)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = context.get_value_type(vector)
            address = _address(context, builder, array, *arguments)
            return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)

        return vector(array, types.intp), emit

    return load


def splatter(count: int) -> Any:
    """Return the function that repeats a number so many times."""

    @intrinsic
    def splat(typing: Any, scalar: Any) -> Any:
        return Vector(scalar, count)(scalar), lambda _, b, __, args: _splat(b, args[0], count)

    return splat


load8, load16, load32, load64 = map(loader, (8, 16, 32, 64))
splat8, splat32, splat64 = map(splatter, (8, 32, 64))


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector into an array of its own scalar type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), 1)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def item(typing: Any, array: Any, offset: Any) -> Any:
    """Read one number."""
    return array.dtype(array, types.intp), lambda c, b, _, args: b.load(
        _address(c, b, array, *args)
    )


def _halves(builder: Any, vector: Any) -> Any:
    """Take each int32 as two int16."""
    return builder.bitcast(vector, ir.VectorType(ir.IntType(16), 2 * vector.type.count))


def _every(builder: Any, vector: Any, *span: int) -> Any:
    """Return the elements in ``range(*span)``."""
    places = list(range(*span))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(places))(places))


@intrinsic
def pair_products(typing: Any, left: Any, right: Any) -> Any:
    """Take each int32 as two int16. Multiply those of two vectors, and add each two products."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = 2 * left.count
        long = ir.VectorType(_INDEX, size)
        products = builder.mul(*(builder.sext(_halves(builder, a), long) for a in arguments))
        return builder.add(*(_every(builder, products, start, size, 2) for start in (0, 1)))

    return left(left, right), emit


def _byte_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    """Multiply two vectors of bytes, and add each two products. No sum may pass int16."""
    size = unsigned.type.count
    if REGISTER_BYTES < 32:
        shorts = ir.VectorType(ir.IntType(16), size)
        products = builder.mul(builder.zext(unsigned, shorts), builder.sext(signed, shorts))
        return builder.add(*(_every(builder, products, start, size, 2) for start in (0, 1)))
    if size == 32:  # LLVM does not find this instruction by itself
        kind = ir.FunctionType(ir.VectorType(ir.IntType(16), 16), [unsigned.type] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pmadd.ub.sw")
        return builder.call(function, [unsigned, signed])
    low, high = (
        _byte_products(builder, *(_every(builder, a, *span) for a in (unsigned, signed)))
        for span in ((0, size // 2), (size // 2, size))
    )
    return builder.shuffle_vector(low, high, ir.VectorType(_INDEX, size // 2)([*range(size // 2)]))


@intrinsic
def add_byte_products(typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Take each int32 as two int16 in ``sums``, and as four bytes in the other two vectors.

    Add two products to each int16, which wraps around.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        of_bytes = ir.VectorType(ir.IntType(8), 4 * sums.count)
        products = _byte_products(builder, *(builder.bitcast(a, of_bytes) for a in arguments[1:]))
        total = builder.add(_halves(builder, arguments[0]), products)
        return builder.bitcast(total, arguments[0].type)

    return sums(sums, unsigned, signed), emit


@intrinsic
def negated_halves(typing: Any, vector: Any) -> Any:
    """Take each int32 as two int16, and negate both."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = _halves(builder, arguments[0])
        return builder.bitcast(builder.sub(halves.type(None), halves), arguments[0].type)

    return vector(vector), emit


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, fused if the CPU can. Use it only where nothing rounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.fmuladd.v{left.count}f{left.dtype.bitwidth}"
        function_type = ir.FunctionType(kind, [kind] * 3)
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, arguments)

    return left(left, right, addend), emit


@intrinsic
def where_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Choose between two vectors, by where one float vector is above another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return then(left, right, then, otherwise), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    """Convert to float64."""
    wide = Vector(types.float64, vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(vector.dtype, types.Integer):
            convert = builder.sitofp if vector.dtype.signed else builder.uitofp
        else:
            convert = builder.fpext
        return convert(arguments[0], context.get_value_type(wide))

    return wide(vector), emit


@intrinsic
def extend(typing: Any, vector: Any, like: Any) -> Any:
    """Convert integers to the type of a scalar that is at least as wide."""
    wide = Vector(like, vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.sext if vector.dtype.signed else builder.zext
        return convert(arguments[0], context.get_value_type(wide))

    return wide(vector, like), emit


@intrinsic
def to_float(typing: Any, vector: Any, like: Any) -> Any:
    """Convert signed integers to the type of a float."""
    kind = Vector(like, vector.count)
    return kind(vector, like), lambda c, b, _, args: b.sitofp(args[0], c.get_value_type(kind))


@intrinsic
def masked(typing: Any, bits: Any, vector: Any) -> Any:
    """Keep element b of a vector where bit b of a word is 1, and put 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = builder.trunc(arguments[0], ir.IntType(vector.count))
        flags = builder.bitcast(word, ir.VectorType(ir.IntType(1), vector.count))
        return builder.select(flags, arguments[1], arguments[1].type(None))

    return vector(bits, vector), emit


def _larger(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if dtype in types.real_domain:
        compare = builder.fcmp_ordered
    else:
        compare = builder.icmp_signed if dtype.signed else builder.icmp_unsigned
    return builder.select(compare(">", left, right), left, right)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    """Return the elementwise maximum; beside a NaN, ``right``."""
    return left(left, right), lambda _, b, __, args: _larger(b, left.dtype, *args)


@intrinsic
def equal(typing: Any, left: Any, right: Any) -> Any:
    """Return all ones, which is -1, where integer vectors are equal, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(builder.icmp_unsigned("==", *arguments), arguments[0].type)

    return left(left, right), emit


@intrinsic
def nonzero(typing: Any, vector: Any) -> Any:
    """Return 1.0 where a float vector is not zero, and 0.0 where it is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        return builder.uitofp(builder.fcmp_ordered("!=", arguments[0], kind(None)), kind)

    return vector(vector), emit


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """Return the absolute values of a float vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.fabs.v{vector.count}f{vector.dtype.bitwidth}"
        fabs = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(fabs, arguments)

    return vector(vector), emit


def _folder(combine: Callable[[Any, Any, Any, Any], Any]) -> Any:
    @intrinsic
    def fold(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, half = arguments[0], vector.count // 2
            while half:
                low = _every(builder, value, 0, half)
                high = _every(builder, value, half, 2 * half)
                value, half = combine(builder, vector.dtype, low, high), half // 2
            return builder.extract_element(value, _INDEX(0))

        return vector.dtype(vector), emit

    return fold


fold_sum = _folder(lambda b, _, low, high: b.fadd(low, high))
fold_max = _folder(_larger)


@intrinsic
def at_most(typing: Any, left: Any, right: Any) -> Any:
    """Return a word whose bit b says ``left[b] <= right[b]``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.fcmp_ordered if left.dtype in types.real_domain else builder.icmp_signed
        bits = builder.bitcast(compare("<=", *arguments), ir.IntType(left.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def sharing_bits(typing: Any, left: Any, right: Any) -> Any:
    """Return a word whose bit b says that ``left[b] & right[b]`` is not 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.icmp_unsigned("!=", builder.and_(*arguments), arguments[0].type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(left.count)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the lowest one of a word that is not zero."""
    return bits(bits), lambda _, b, __, args: b.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def spread(typing: Any, bits: Any) -> Any:
    """Return the 64 bits of a word as 64 bytes: 255, which is -1, for a one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(arguments[0], ir.VectorType(ir.IntType(1), 64))
        return builder.sext(flags, ir.VectorType(ir.IntType(8), 64))

    return Vector(types.uint8, 64)(bits), emit


def _define(operation: Any, on_integers: str, on_floats: str | None = None) -> None:
    """Give vectors an operator. A scalar on the right applies to every element."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b = arguments
            if not isinstance(right, Vector):
                b = _splat(builder, context.cast(builder, b, right, left.dtype), left.count)
            name = on_floats if isinstance(left.dtype, types.Float) else on_integers
            return getattr(builder, str(name))(a, b)

        return left(left, right), emit

    @overload(operation, strict=False, jit_options={"forceinline": True})
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.rshift, "lshr")
_define(operator.lshift, "shl")
