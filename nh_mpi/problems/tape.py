"""A formula with its derivatives as straight-line code, and its translation to machine code.

The tape goes straight to LLVM, the compiler under numba. No Python source is made from a user's text, and a formula
compiles in a fraction of the time that numba would take.
"""

import contextlib
import hashlib
import json
import math
import os
import tempfile
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir

from nh_mpi.compiled.cache import module_folder, source_key
from nh_mpi.problems.contract import VALUES, Routine
from nh_mpi.problems.formulas import Tree

_REAL, _WORD = ir.DoubleType(), ir.IntType(64)
_LONGEST_OPTIMISED = 20_000  # steps; beyond this, LLVM's optimiser would take minutes


class Tape(NamedTuple):
    steps: list[Any]  # (operation, argument, ...), in which most arguments are the numbers of earlier steps
    value_steps: int  # the energy and F need only the first so many
    energy: int
    values: list[int]
    slopes: list[Any]  # (row, column, step) of each entry that is not zero; of a Hessian, the upper triangle


def _cached(content: Any, suffix: str, make: Callable[[], bytes]) -> bytes:
    """The file starts with a digest of the rest, so that a damaged one is made again."""
    key = json.dumps([source_key("nh_mpi.problems.derivatives"), content])
    path = module_folder(__name__) / (hashlib.sha256(key.encode()).hexdigest()[:32] + suffix)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    data = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(hashlib.sha256(data).digest() + data)
        os.replace(draft.name, path)
    return data


def tape_of(trees: list[Tree], names: list[str], potential: bool) -> Tape:
    def make() -> bytes:
        from nh_mpi.problems.derivatives import differentiate

        return json.dumps(differentiate(trees, names, potential)).encode()

    return Tape(*json.loads(_cached([trees, names, potential], ".tape", make)))


def _emit_step(builder: Any, x: Any, done: list[Any], operation: str, *arguments: Any) -> Any:
    if operation == "variable":
        return builder.load(builder.gep(x, [_WORD(arguments[0])]))
    if operation in ("number", "pi"):
        return _REAL(float(Fraction(arguments[0])) if arguments else math.pi)
    values = [done[k] for k in arguments]
    if operation in ("add", "multiply"):
        return (builder.fadd if operation == "add" else builder.fmul)(*values)
    if operation == "inverse":
        return builder.fdiv(_REAL(1.0), values[0])
    if operation == "sign":
        return builder.select(builder.fcmp_ordered("<", values[0], _REAL(0.0)), _REAL(-1.0), _REAL(1.0))
    name = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64"}.get(operation, operation)
    shape = ir.FunctionType(_REAL, [_REAL] * len(values))
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, shape, name), values)


def _source(tape: Tape) -> str:
    pointer = _REAL.as_pointer()
    function = ir.Function(
        ir.Module(), ir.FunctionType(_REAL, [_WORD, pointer, pointer, pointer, _WORD, _WORD]), "evaluate"
    )
    _, x, f, jacobian, stride, want = function.args
    builder, done = ir.IRBuilder(function.append_basic_block()), list[Any]()
    for step in tape.steps[: tape.value_steps]:
        done.append(_emit_step(builder, x, done, *step))
    for row, step in enumerate(tape.values):
        builder.store(done[step], builder.gep(f, [_WORD(row)]))
    with builder.if_then(builder.icmp_signed("!=", want, _WORD(VALUES))):
        for step in tape.steps[tape.value_steps :]:
            done.append(_emit_step(builder, x, done, *step))
        for row, column, step in tape.slopes:
            place = builder.add(builder.mul(stride, _WORD(row)), _WORD(column))
            builder.store(done[step], builder.gep(jacobian, [place]))
    builder.ret(done[tape.energy])
    return str(function.module)


def _machine(tape: Tape) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2 if len(tape.steps) <= _LONGEST_OPTIMISED else 0,
        jit=True,
    )


def compile_tape(tape: Tape) -> Routine:
    code = _cached(tape, ".o", lambda: _machine(tape).emit_object(llvm.parse_assembly(_source(tape))))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(tape))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Routine(engine.get_function_address("evaluate"), owned=(engine, code))
