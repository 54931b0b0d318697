"""The decorators for compiled functions.

A kernel's annotations are its one signature. It is compiled at its first use, without numba's runtime, so it cannot
allocate, and it runs without the interpreter's lock. Kernels call each other by symbol, as C functions: numba's own
way copies each callee into every caller and optimises it again, which triples the time to compile.
"""

import contextlib
import ctypes
import inspect
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, is_jitted, lower_builtin, type_callable

from nh_mpi.compiled.cache import cached_files, compile_lock, complain, has_room, numba_cache_for
from nh_mpi.compiled.structs import NUMBA_TYPES, PointerType, StructType, call_symbol, field_address
from nh_mpi.turns import turns

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_C_TYPES = {types.float64: ctypes.c_double, types.int64: ctypes.c_int64, types.boolean: ctypes.c_uint8}
_PREPARING = threading.RLock()  # numba's cache folder is the whole process's


def _argument_types(function: Callable[..., Any]) -> tuple[Any, ...]:
    return tuple(NUMBA_TYPES[each.annotation] for each in inspect.signature(function).parameters.values())


def _prepare_callees(function: Any, compiling: bool) -> None:
    """A short function is needed only for `compiling`, and then only with the types of its annotations."""
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if type(callee) is _Kernel and callee.function is not function:
            callee.prepare()
        elif is_jitted(callee) and not callee.signatures:
            _prepare_callees(callee.py_func, compiling)
            if compiling:
                callee.compile(_argument_types(callee.py_func))
                callee.disable_compile()


def _call_at(context: Any, builder: Any, address: Any, returned: Any, args: Any) -> Any:
    shape = ir.FunctionType(context.get_value_type(returned), [each.type for each in args])
    return builder.call(builder.inttoptr(address, shape.as_pointer()), args)


def _as_native(kind: Any, value: Any) -> Any:
    if isinstance(kind, StructType):
        return value.address
    if isinstance(kind, PointerType):
        if value.dtype.type is not getattr(np, kind.dtype.name) or not value.flags.c_contiguous:
            raise TypeError(f"a kernel needs a contiguous {kind.dtype} array")
        return value.ctypes.data
    return value


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, function.__name__
        self.symbol = f"{function.__module__}.{function.__name__}"
        self.signature = signature = NUMBA_TYPES[function.__annotations__["return"]](*_argument_types(function))
        self.code: Any = None

        def typer(*_: Any) -> Any:
            return signature

        typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(self)(lambda _: typer)
        lower_builtin(self, *signature.args)(self._emit_call)

    def _emit_call(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call_symbol(builder, self.symbol, context.get_value_type(signature.return_type), args)

    def prepare(self) -> None:
        if self.code is None:
            turns.give_way()
            with _PREPARING, compile_lock.kept():
                if self.code is None:
                    self._load()

    def _compile(self) -> Any:
        """From the cache, if it can. A cache that is full or damaged costs time, and nothing else."""
        function, module = self.function, self.function.__module__
        if missing := compile_lock.must_compile(function):
            _prepare_callees(function, compiling=True)
        try:
            if not missing or has_room(module):
                with numba_cache_for(module):
                    return numba.cfunc(self.signature, cache=True, **_OPTIONS)(function)
        except OSError as error:
            complain(error.strerror)
        except (EOFError, pickle.UnpicklingError):  # so the next run stores it anew
            with contextlib.suppress(OSError):
                for path in cached_files(function, "nb?"):
                    path.unlink()
            _prepare_callees(function, compiling=True)
        return numba.cfunc(self.signature, **_OPTIONS)(function)

    def _load(self) -> None:
        _prepare_callees(self.function, compiling=False)
        code = self._compile()
        llvm.add_symbol(self.symbol, code.address)
        kinds = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in (self.signature.return_type, *self.signature.args))
        self._from_python = ctypes.CFUNCTYPE(*kinds)(code.address)  # type: ignore[arg-type]
        self.code = code

    def __call__(self, *args: Any) -> Any:
        if self.code is None:
            self.prepare()
        result = self._from_python(*map(_as_native, self.signature.args, args))
        return bool(result & 1) if self.signature.return_type is types.boolean else result


class _Method(_Kernel):
    def __init__(self, function: Callable[..., Any], table: str, slot: int) -> None:
        super().__init__(function)
        self.table, self.slot = table, slot

    def _emit_call(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.load(field_address(context, builder, signature.args[0], args[0], self.table))
        address = builder.load(builder.gep(table, [ir.IntType(64)(self.slot)]))
        return _call_at(context, builder, address, signature.return_type, args)


class Interface:
    """Functions that kernels call through a table of addresses, which is a field of their first argument."""

    def __init__(self, table: str) -> None:
        self._table, self._methods, self._defaults = table, list[_Method](), dict[str, Any]()

    def method(self, function: Function) -> Function:
        self._methods.append(_Method(function, self._table, len(self._methods)))
        return cast(Function, self._methods[-1])

    def default(self, function: Function) -> Function:
        """A method whose body serves where a module has no kernel of its name."""
        return self._defaults.setdefault(function.__name__, self.method(function))

    def bind(self, struct: Any, *modules: Any) -> None:
        offered = self._defaults | {name: each for module in modules for name, each in vars(module).items()}
        kernels = [offered.get(method.__name__) for method in self._methods]
        setattr(struct, self._table, np.array([entry_point(each) if each else 0 for each in kernels], np.int64))


def kernel(function: Function) -> Function:
    """A compiled function that both Python and other kernels may call."""
    return cast(Function, _Kernel(function))


def inlined(function: Function) -> Function:
    """A short function for kernels only, merged into each caller."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, **bare, **_OPTIONS)(function))


def prepare(*kernels: Any) -> None:
    """Compiles or loads kernels now, so that their first call is quick."""
    for each in kernels:
        each.prepare()


def entry_point(compiled: Any) -> int:
    """The address at which a kernel can be called as a C function."""
    compiled.prepare()
    return compiled.code.address


def caller(result: Any, *parameters: Any) -> Any:
    """A kernel function `call(address, (arguments))` for C functions of this signature."""
    returned, taken = NUMBA_TYPES[result], types.Tuple([NUMBA_TYPES[each] for each in parameters])

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.extract_value(args[1], k) for k in range(len(taken))]
            return _call_at(context, builder, args[0], returned, values)

        return returned(types.int64, taken), emit

    return call


@intrinsic
def clock(_: Any) -> Any:
    """Seconds on the monotonic clock."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, small, real = ir.IntType(64), ir.IntType(32), ir.DoubleType()
        with builder.goto_entry_block():
            timespec = builder.alloca(word, 2)
        call_symbol(builder, "clock_gettime", small, [small(time.CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = (builder.sitofp(builder.load(builder.gep(timespec, [word(k)])), real) for k in (0, 1))
        return builder.fadd(seconds, builder.fmul(nanoseconds, real(1e-9)))

    return types.float64(), emit
