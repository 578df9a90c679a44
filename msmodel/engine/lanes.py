"""A number for each of sixteen policies, as one value that kernels add and multiply with vector instructions.

A recursion through time cannot be vectorised along time, but it can across policies. Arrays hold such values as rows
of `LANES` numbers, one after another. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes `build(builder, *values)` callable in kernels. It gets arrays as pointers, and floats as lanes."""

    def decorate(build: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def lowered(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                return _repeated(builder, value) if isinstance(kind, types.Float) else value

            pairs = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
            found = build(builder, *(lowered(*pair) for pair in pairs))
            return context.get_dummy_value() if result is types.none else found

        def typed(_: Any, *arguments: Any) -> Any:
            if any(isinstance(each, types.Array) and each.layout != "C" for each in arguments):
                return None
            return result(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__, typed.__doc__ = build.__name__, build.__doc__
        return intrinsic(typed)

    return decorate


def _repeated(builder: Any, number: Any) -> Any:
    vector = ir.VectorType(number.type, LANES)(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _row(builder: Any, array: Any, row: Any) -> Any:
    return builder.bitcast(builder.gep(array, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values, **options
    )


@_instruction(_LANES)
def each(builder: Any, number: Any) -> Any:
    """The same number in every lane."""
    return number


@_instruction(_LANES)
def load(builder: Any, array: Any, row: Any) -> Any:
    return builder.load(_row(builder, array, row), align=8)


@_instruction(types.none)
def store(builder: Any, array: Any, row: Any, value: Any) -> None:
    builder.store(value, _row(builder, array, row), align=8)


@_instruction(types.none)
def add(builder: Any, array: Any, row: Any, value: Any) -> None:
    place = _row(builder, array, row)
    builder.store(builder.fadd(builder.load(place, align=8), value, flags=_FLAGS), place, align=8)


@_instruction(_LANES)
def gather(builder: Any, array: Any, positions: Any, row: Any, offset: Any) -> Any:
    """`array[offset + position]`, for each position in one row of `positions`."""
    integers, pointers = ir.VectorType(ir.IntType(64), LANES), ir.VectorType(array.type, LANES)
    first = builder.bitcast(builder.gep(positions, [builder.mul(row, row.type(LANES))]), integers.as_pointer())
    origin = _repeated(builder, builder.ptrtoint(builder.gep(array, [offset]), integers.element))
    places = builder.add(origin, builder.mul(builder.load(first, align=8), integers([8] * LANES)))
    every = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
    arguments = builder.inttoptr(places, pointers), ir.IntType(32)(8), every, _VECTOR(ir.Undefined)
    return _call(builder, "masked.gather", _VECTOR, *arguments)


@_instruction(_LANES)
def where_less(builder: Any, left: Any, right: Any, value: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), value, otherwise)


@_instruction(_LANES)
def exp(builder: Any, value: Any) -> Any:
    return _call(builder, "exp", _VECTOR, value)


@_instruction(_LANES)
def floor(builder: Any, value: Any) -> Any:
    return _call(builder, "floor", _VECTOR, value)


@_instruction(types.boolean)
def any_less(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_instruction(types.float64)
def total(builder: Any, value: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(0), value, fastmath=("reassoc",))


def _define(operations: tuple[Callable[..., Any], ...], name: str) -> None:
    apply = _instruction(_LANES)(lambda builder, left, right: getattr(builder, name)(left, right, flags=_FLAGS))

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _LANES in (left, right) else None

    for operation in operations:
        overload(operation)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
