"""Named fields behind one pointer, shared by Python and kernels.

A named tuple of arrays is copied word by word at every call, which costs more than a whole step on a small lattice.
A `Struct` travels as one address. Its fields are declared by annotation, and each takes eight bytes.
"""

import inspect
from typing import Annotated, Any, ClassVar, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate  # overload_attribute would compile a function for each field
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from nh_mpi.compiled.arrays import Doubles, Ints, Shorts, Trailing

_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


def call_symbol(builder: Any, name: str, returned: Any, args: Any) -> Any:
    shape = ir.FunctionType(returned, [each.type for each in args])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, shape, name), args)


class PointerType(types.CPointer):
    """A C pointer that Python callers give as an array."""


class StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any], trailing: str | None) -> None:
        self.fields = fields
        self.trailing = trailing
        super().__init__(name)


register_model(PointerType)(models.PointerModel)
register_model(StructType)(models.OpaqueModel)

NUMBA_TYPES: dict[Any, Any] = {
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    tuple[float, float]: types.UniTuple(types.float64, 2),
    Doubles: PointerType(types.float64),
    Trailing: PointerType(types.float64),
    Ints: PointerType(types.int64),
    Shorts: PointerType(types.uint16),
}


class _Field:
    """The Python side of one field. It keeps alive whatever the field points to."""

    def __init__(self, slot: int, kind: Any) -> None:
        self.slot, self.kind = slot, kind

    def __get__(self, owner: Any, _: type) -> Any:
        if self.kind is types.float64:
            return owner._reals[self.slot]
        if self.kind is types.int64:
            return owner._words[self.slot]
        return bool(owner._words[self.slot]) if self.kind is types.boolean else owner._targets[self.slot]

    def __set__(self, owner: Any, value: Any) -> None:
        if self.kind is types.float64:
            owner._reals[self.slot] = value
        elif isinstance(self.kind, PointerType | StructType):
            owner._targets[self.slot] = value
            owner._words[self.slot] = value.address if isinstance(value, Struct) else value.ctypes.data
        else:
            owner._words[self.slot] = int(value)


class Struct:
    """Fields start at zero, and a subclass adds its own at the end. Only Python may assign pointers."""

    numba_type: ClassVar[StructType]

    def __init_subclass__(cls) -> None:
        declared = {name: hint for base in cls.__mro__[-3::-1] for name, hint in inspect.get_annotations(base).items()}
        fields = {name: NUMBA_TYPES[hint] for name, hint in declared.items()}
        trailing = next((name for name, hint in declared.items() if get_origin(hint) is Annotated), None)
        cls.numba_type = NUMBA_TYPES[cls] = StructType(cls.__name__, fields, trailing)
        for slot, (name, kind) in enumerate(fields.items()):
            setattr(cls, name, _Field(slot, kind))

    def __init__(self, **values: Any) -> None:
        memory = np.zeros(len(self.numba_type.fields), np.int64)
        self._words, self._reals = memory.data, memory.view(np.float64).data
        self._targets: dict[int, Any] = {}
        self.address = memory.ctypes.data
        for name, value in values.items():
            setattr(self, name, value)


def struct_at(cls: type[Struct]) -> Any:
    """A kernel function that reads an address as a struct of this class."""

    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(cls.numba_type))

        return cls.numba_type(types.int64), emit

    return cast


@intrinsic
def address_of(_: Any, target: Any) -> Any:
    return types.int64(target), lambda context, builder, signature, args: builder.ptrtoint(args[0], _WORD)


@intrinsic
def offset(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def copy_words(_: Any, count: Any, target: Any, source: Any) -> Any:
    """Copies `count` eight-byte words between two addresses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, origin = (builder.inttoptr(address, _BYTES) for address in args[1:])
        call_symbol(builder, "memcpy", _BYTES, [to, origin, builder.mul(args[0], _WORD(8))])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Starts to bring this address into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        how = map(ir.IntType(32), (0, 3, 1))  # to read, to keep, as data
        call_symbol(builder, "llvm.prefetch.p0", ir.VoidType(), [builder.bitcast(args[0], _BYTES), *how])
        return context.get_dummy_value()

    return types.none(pointer), emit


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields.get(name)


def field_address(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    kind = struct.fields[name]
    slot = builder.gep(builder.bitcast(value, _WORD.as_pointer()), [_WORD(list(struct.fields).index(name))])
    return builder.bitcast(slot, (_WORD if kind == types.boolean else context.get_value_type(kind)).as_pointer())


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    slot, kind = field_address(context, builder, struct, value, name), struct.fields[name]
    if name == struct.trailing:
        return builder.bitcast(slot, context.get_value_type(kind))
    word = builder.load(slot)
    return builder.icmp_unsigned("!=", word, _WORD(0)) if kind == types.boolean else word


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, args[1], given, struct.fields[name])
    if struct.fields[name] == types.boolean:
        value = builder.zext(value, _WORD)
    builder.store(value, field_address(context, builder, struct, args[0], name))
