"""The decorators for compiled functions.

A kernel's annotations are its one signature. It is compiled at its first use, without numba's runtime, so it cannot
allocate, and it runs without the interpreter's lock. Kernels call each other by symbol, as C functions: numba's own
way copies each callee into every caller and optimises it again, which triples the time to compile.
"""

import contextlib
import ctypes
import inspect
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from nh_mpi.compiled.cache import compile_lock, module_folder, numba_cache_for
from nh_mpi.compiled.structs import NUMBA_TYPES, PointerType, StructType

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_C_TYPES = {types.float64: ctypes.c_double, types.int64: ctypes.c_int64, types.boolean: ctypes.c_uint8}


class _CompileWatch(event.Listener):
    """numba runs a compiler pass only when its cache has missed. Says so once, and then holds the lock."""

    announced = False

    def __init__(self) -> None:
        self.held: contextlib.ExitStack | None = None

    def on_start(self, happening: Any) -> None:
        if not _CompileWatch.announced:
            _CompileWatch.announced = True
            logging.getLogger("nh_mpi").info("compiling kernels for this CPU: once only, in under a minute")
        if self.held is None:
            self.held = contextlib.ExitStack()
            self.held.enter_context(compile_lock())

    def on_end(self, happening: Any) -> None:
        pass


def _argument_types(function: Callable[..., Any]) -> tuple[Any, ...]:
    return tuple(NUMBA_TYPES[each.annotation] for each in inspect.signature(function).parameters.values())


def _prepare_callees(function: Any) -> None:
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, _Kernel) and callee.function is not function:
            callee.prepare()
        elif isinstance(callee, _Inlined):
            _prepare_callees(callee.py_func)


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
        typing = type("Typing", (AbstractTemplate,), {"key": self, "generic": lambda *_: signature})
        infer_global(self, types.Function(typing))
        lower_builtin(self, *signature.args)(self._emit_call)

    def _emit_call(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(context.get_value_type(signature.return_type), [each.type for each in args])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, self.symbol), args)

    @global_compiler_lock  # the cache folder and the listener are the whole process's
    def prepare(self) -> None:
        if self.code is not None:
            return
        _prepare_callees(self.function)
        watch = _CompileWatch()
        try:
            with numba_cache_for(self.function.__module__), event.install_listener("numba:run_pass", watch):
                code = numba.cfunc(self.signature, cache=True, **_OPTIONS)(self.function)
        finally:
            if watch.held:
                watch.held.close()
        llvm.add_symbol(self.symbol, code.address)
        kinds = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in (self.signature.return_type, *self.signature.args))
        self._from_python = ctypes.CFUNCTYPE(*kinds)(code.address)  # type: ignore[arg-type]
        self.code = code

    def __call__(self, *args: Any) -> Any:
        if self.code is None:
            self.prepare()
        result = self._from_python(*map(_as_native, self.signature.args, args))
        return bool(result & 1) if self.signature.return_type is types.boolean else result


class _Inlined(CPUDispatcher):
    def __init__(self, function: Callable[..., Any]) -> None:
        bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions={"nopython": True, "forceinline": True, **bare, **_OPTIONS})

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return super().get_call_template(_argument_types(self.py_func), {})


def kernel(function: Function) -> Function:
    """A compiled function that both Python and other kernels may call."""
    return cast(Function, _Kernel(function))


def inlined(function: Function) -> Function:
    """A short function for kernels only, merged into each caller."""
    return cast(Function, _Inlined(function))


def prepare(*kernels: Any) -> None:
    """Compiles or loads kernels now, so that their first call is quick."""
    for each in kernels:
        each.prepare()


@global_compiler_lock
def warm_up() -> None:
    """Does numba's own start-up, which a rank would otherwise begin only when the master has finished with it."""
    cpu_target.target_context.refresh()


def is_cached(compiled: Any) -> bool:
    """Whether this kernel, and so every kernel that it calls, has been compiled before."""
    function = compiled.function
    return any(module_folder(function.__module__).glob(f"*/*.{function.__name__}-*.nbc"))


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
            shape = ir.FunctionType(context.get_value_type(returned), [context.get_value_type(t) for t in taken])
            return builder.call(builder.inttoptr(args[0], shape.as_pointer()), cgutils.unpack_tuple(builder, args[1]))

        return returned(types.int64, taken), emit

    return call


@intrinsic
def clock(_: Any) -> Any:
    """Seconds on the monotonic clock."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, small, real = ir.IntType(64), ir.IntType(32), ir.DoubleType()
        timespec = cgutils.alloca_once(builder, word, size=2)
        shape = ir.FunctionType(small, [small, word.as_pointer()])
        builder.call(
            cgutils.get_or_insert_function(builder.module, shape, "clock_gettime"),
            [small(time.CLOCK_MONOTONIC), timespec],
        )
        seconds, nanoseconds = (builder.sitofp(builder.load(builder.gep(timespec, [word(k)])), real) for k in (0, 1))
        return builder.fadd(seconds, builder.fmul(nanoseconds, real(1e-9)))

    return types.float64(), emit
