"""From what a user names, or what a result file records, to a model."""

import dataclasses
import hashlib
import inspect
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nh_mpi.errors import InputError, RunError
from nh_mpi.formulas.parsing import plain_name
from nh_mpi.inputs.calculators import NamedCalculator
from nh_mpi.inputs.literals import literal
from nh_mpi.inputs.modules import run_module
from nh_mpi.inputs.phcpack import is_phcpack, read_phcpack
from nh_mpi.inputs.problem_files import read_problem_file
from nh_mpi.inputs.structure_files import Source, is_structure_file, names_a_file, read_structure, stem_of
from nh_mpi.inputs.systems import system_model
from nh_mpi.inputs.text_files import MAX_BYTES, read_text
from nh_mpi.models import builtin
from nh_mpi.models.ase_alone import serial_ase
from nh_mpi.models.callbacks import users_traceback
from nh_mpi.models.contract import Model
from nh_mpi.models.electrons import UNSTATED, Electrons
from nh_mpi.models.from_factories import factory_model
from nh_mpi.models.from_formulas import formula_model, formula_pair_model
from nh_mpi.models.swept import NO_CLUSTERS, Swept, new_swept
from nh_mpi.spaces.space import Space
from nh_mpi.text import labels, shortened
from nh_mpi.values import real, refuse_unknown


def from_file(path: Path, parameters: dict[str, Any], swept: Swept | None = None) -> tuple[Model, dict[str, Any]]:
    if is_structure_file(path):
        raise InputError(
            f"{path} is a structure, so it needs a calculator: add, for example, --calculator emt, or "
            "--calculator tblite.ase:TBLite method=GFN2-xTB"
        )
    text, whole = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    if is_phcpack(text):
        refuse_unknown("parameter", parameters, ())
        return read_phcpack(text, path), {}
    if not whole:
        raise InputError(f"{path} is larger than the {MAX_BYTES:,} bytes that a problem file may have")
    return read_problem_file(text, path, parameters, swept)


def swept_problem(function: Callable[..., Any], arguments: dict[str, Any], swept: Swept) -> Model:
    def make(value: float) -> Model:
        made = function(**arguments | {swept.name: value})
        if not isinstance(getattr(made, "_model", None), Model):
            raise InputError(
                NO_CLUSTERS
                if hasattr(made, "get_positions")
                else f"sweep needs an nh_mpi.Problem, not {shortened(made)}"
            )
        return made._model

    return factory_model(make, swept)


def _has_two_ends(value: Any) -> bool:
    return len(value) == 2 if isinstance(value, tuple | list) else "../" not in str(value)


def find_swept(parameters: dict[str, Any]) -> tuple[dict[str, Any], Swept]:
    """The one parameter that has a range, "A..B" or a pair, and all parameters with an ordinary value in its place."""
    ranges = {
        name: value for name, value in parameters.items() if isinstance(value, tuple | list) or ".." in str(value)
    }
    if len(ranges) > 1:  # the others may be lists or paths
        ranges = {name: value for name, value in ranges.items() if _has_two_ends(value)}
    if len(ranges) != 1:
        raise InputError(f"sweep needs a range for exactly one parameter, such as J=0.3..0.9, but has {len(ranges)}")
    ((name, given),) = ranges.items()
    ends = list(given) if isinstance(given, tuple | list) else str(given).split("..")
    if len(ends) != 2:
        raise InputError(f"{name} must be a range A..B, not {shortened(given)}")
    low, high = sorted(real(f"each end of {name}", end) for end in ends)
    if not 1e-9 * max(-low, high) < high - low < math.inf:
        raise InputError(f"the two ends of {name} must differ in their first nine digits")
    swept = new_swept(plain_name(name), low, high)
    return parameters | {name: swept.sample}, swept


@serial_ase(expected=True)
def from_python(
    path: Path, name: str, parameters: dict[str, Any], swept: Swept | None = None, asked: Electrons = UNSTATED
) -> Model:
    """`name` is a Problem, an Atoms object, or a function that takes the parameters and returns one of these."""
    arguments = {key: literal(key, value, bare_tuples=False) for key, value in parameters.items()}
    try:
        namespace = vars(run_module(path))
        refuse_unknown(f"name in {path}:", [name], [key for key in namespace if key == name or not key.startswith("_")])
        thing = namespace[name]
        if callable(thing):
            try:
                inspect.signature(thing).bind(**arguments)
            except TypeError as error:
                raise InputError(
                    f"{path}:{name} cannot be called with the given parameters ({error}). If it is F itself, add "
                    f"problem = nh_mpi.Problem.from_function({name}, bounds=...) and run {path}:problem"
                ) from None
            thing = swept_problem(thing, arguments, swept) if swept else thing(**arguments)
        else:
            refuse_unknown("parameter", parameters, ())
    except (InputError, RunError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} raised an exception:\n{users_traceback(error)}") from None
    model = system_model(thing, asked=asked) if hasattr(thing, "get_positions") else getattr(thing, "_model", thing)
    if not isinstance(model, Model):
        raise InputError(
            f"{path}:{name} must be an nh_mpi.Problem or an ase.Atoms, or return one, not {shortened(thing)}"
        )
    if not model.is_python:
        return model
    kept = {key: value if type(value) in (int, float) else parameters[key] for key, value in arguments.items()}
    origin = {"file": str(path), "name": name, "parameters": kept, "digest": _digest(path)}
    title = labels(
        path.stem if name == "problem" else f"{path.stem}-{name}",
        parameters | ({swept.name: swept.label} if swept else {}),
    )
    return dataclasses.replace(model, identity=model.identity | {"origin": origin}, **title)


def _digest(path: Path) -> str:
    return hashlib.sha256(read_text(path)[0].encode()).hexdigest()


def from_structure_file(source: Source, calculator: Any, asked: Electrons = UNSTATED) -> Model:
    """By default its search is for minima and transition states."""
    is_problem = Path(source).suffix.lower() in (".toml", ".phc", ".py")
    if not (is_structure_file(source) or (names_a_file(source) and not is_problem)):
        raise InputError(f"--calculator needs a structure file, and {source} is none")
    atoms = read_structure(source)
    model = system_model(atoms, calculator, asked, stem=stem_of(source, atoms.get_chemical_formula()))
    return dataclasses.replace(model, default_index=(0, 1))


def resolve(
    name: str,
    parameters: dict[str, Any],
    calculator: str | None = None,
    swept: Swept | None = None,
    asked: Electrons = UNSTATED,
) -> tuple[Model, dict[str, Any]]:
    """The model that a command line names, and the options that its file sets."""
    if calculator:
        return from_structure_file(name, NamedCalculator(calculator, parameters), asked), {}
    file, colon, inner = name.rpartition(":")
    if colon and file.lower().endswith(".py"):
        return from_python(Path(file), inner, parameters, swept, asked), {}
    if builtin.canonical(name) in builtin.MODELS:
        return builtin.build(name, parameters, swept), {}
    if name.lower().endswith(".py"):
        raise InputError(f"say which object of {name} is the problem: {name}:NAME")
    if not (os.path.exists(name) or is_structure_file(name)) and "." not in name and os.sep not in name:
        refuse_unknown("problem", [name], builtin.MODELS)
    return from_file(Path(name), parameters, swept)


def rebuild(identity: dict[str, Any], space: Space, title: str) -> Model | None:
    """The model of a result file, or None for Python code that is not at hand.

    A result file never brings code with it. The user's own file is run again only if it lies below the current folder
    and is unchanged since the search.
    """
    fields = {"title": title, "stem": title}
    if "model" in identity:
        return builtin.build(identity["model"], identity["parameters"])
    if "pair" in identity:
        return formula_pair_model(identity["pair"], identity["atoms"], **fields)
    if "variables" in identity:
        potential = "potential" in identity
        trees = identity["potential" if potential else "equations"]
        return formula_model(trees, identity["variables"], space, potential, "rates" in identity, None, **fields)
    origin = identity.get("origin")
    if (
        origin
        and (path := Path(origin["file"])).is_file()
        and path.resolve().is_relative_to(Path.cwd())
        and _digest(path) == origin["digest"]
    ):
        return from_python(path, origin["name"], origin["parameters"])
    return None
