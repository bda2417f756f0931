"""Sixteen single-precision numbers as one value inside a kernel.

LLVM leaves loops as short as an atom's row of grid points scalar. With ``Lanes`` the kernel states
the vector itself, and LLVM maps it onto whatever registers the processor has. ``+ - * /`` work
between lanes, and between lanes and a number. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # callers omit the first argument
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2  # Chebyshev's, between −½ and ½
_EXP2 = np.polynomial.polynomial.polyfit(_NODES, 2**_NODES, 5).tolist()
_FUSE = ("contract",)  # numba lets LLVM reorder any instruction that has no flag of its own


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = Lanes()


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _FLOATS)


def _all(value: float, kind: ir.VectorType = _FLOATS) -> ir.Constant:
    return ir.Constant(kind, [value] * WIDTH)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_all(0.0), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _all(0, _INTEGERS))


def _define(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        left, right = (_as_lanes(context, builder, *pair) for pair in pairs)
        return getattr(builder, instruction)(left, right, flags=_FUSE)

    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


def _is_flat_single(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@_intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset : offset + WIDTH]`` of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), typ=_FLOATS, align=4)

    return (_lanes(array, types.intp), emit) if _is_flat_single(array) else None


@_intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """``array.flat[offset : offset + WIDTH] = lanes``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.void(array, types.intp, _lanes), emit) if _is_flat_single(array) else None


@_intrinsic
def fill(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[0], signature.args[0])

    return _lanes(number), emit


@_intrinsic
def ramp(typing: Any) -> Any:
    """0, 1, …, WIDTH − 1."""
    return _lanes(), lambda *_: ir.Constant(_FLOATS, [float(i) for i in range(WIDTH)])


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes, added in pairs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, half = values[0], WIDTH // 2
        while half:
            partner = ir.Constant(_INTEGERS, [i ^ half for i in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
            half //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@_intrinsic
def sqrt(typing: Any, lanes: Any) -> Any:
    """The square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        name = f"llvm.sqrt.v{WIDTH}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _lanes(_lanes), emit


@_intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(left < right, then, otherwise)``; each argument is lanes or a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b, c, d = (_as_lanes(context, builder, *pair) for pair in pairs)
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return _lanes(left, right, then, otherwise), emit


@_intrinsic
def exp2(typing: Any, lanes: Any) -> Any:
    """2 to the power of each lane below 127, to a relative 3e-7; zero for lanes below −120."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Adding 1.5 × 2²³ rounds to an integer, which lands in the lowest bits.
        shifted = builder.fadd(values[0], _all(1.5 * 2**23), flags=_FUSE)
        whole = builder.fsub(shifted, _all(1.5 * 2**23), flags=_FUSE)
        rest = builder.fsub(values[0], whole, flags=_FUSE)
        series = _all(_EXP2[-1])
        for term in _EXP2[-2::-1]:
            series = builder.fadd(builder.fmul(series, rest, flags=_FUSE), _all(term), flags=_FUSE)
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _all(23, _INTEGERS))
        power = builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)
        return builder.select(builder.fcmp_ordered("<", values[0], _all(-120.0)), _all(0.0), power)

    return _lanes(_lanes), emit
