"""Structure files in any format that ASE reads, and calculators by name."""

import importlib
import importlib.util
import io
from pathlib import Path
from typing import Any

from nh_mpi.errors import InputError, import_extra
from nh_mpi.inputs.modules import run_module
from nh_mpi.inputs.text_files import read_text
from nh_mpi.models.ase_alone import serial_ase
from nh_mpi.models.callbacks import users_traceback
from nh_mpi.text import shortened
from nh_mpi.values import refuse_unknown

_ENDINGS = (".xyz", ".extxyz", ".cif", ".pdb", ".traj", ".vasp", ".sdf", ".mol", ".gen", ".xsf", ".db", ".json")
_PLAIN_TEXT = {".xyz": "extxyz", ".extxyz": "extxyz"}


def is_structure_file(path: Path) -> bool:
    """By its name. With --calculator, any file is taken for one."""
    return path.suffix.lower() in _ENDINGS or path.name.upper().startswith(("POSCAR", "CONTCAR"))


def read_structures(path: Path, frames: str) -> list[Any]:
    reader = import_extra("ase.io", "ase")
    if not path.is_file():
        raise InputError(f"cannot read {path}: {'it is not a file' if path.exists() else 'No such file or directory'}")
    try:
        if form := _PLAIN_TEXT.get(path.suffix.lower()):
            text, whole = read_text(path)
            source = io.StringIO(text.strip() + "\n") if whole else path
            found = reader.read(source, frames, form, parallel=False)
        else:
            found = reader.read(path, frames, parallel=False, do_not_split_by_at_sign=True)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"ASE cannot read {path}: {type(error).__name__}: {str(error)[:200]}") from None
    if not found:
        raise InputError(f"{path} holds no structure")
    return list(found)


def _maker(name: str) -> Any:
    source, colon, inner = name.rpartition(":")
    if not colon:
        calculators = import_extra("ase.calculators.calculator", "ase")
        if name.lower() not in calculators.names and name.isidentifier() and importlib.util.find_spec(name):
            raise InputError(f"{name} is a module: name its calculator as module:name, like tblite.ase:TBLite")
        refuse_unknown("calculator", [name.lower()], calculators.names)
        return calculators.get_calculator_class(name.lower())
    try:
        namespace = run_module(Path(source)) if source.lower().endswith(".py") else importlib.import_module(source)
    except ModuleNotFoundError as error:
        raise InputError(f"the calculator needs the module {error.name}, which is not installed") from None
    if not hasattr(namespace, inner):
        refuse_unknown(f"name in {source}:", [inner], dir(namespace))
    return getattr(namespace, inner)


@serial_ase(expected=True)
def make_calculator(name: str, arguments: dict[str, Any]) -> Any:
    """`name` is ASE's own, or module:name or file.py:name of a calculator or of what makes one."""
    try:
        maker = _maker(name)
        is_made = hasattr(maker, "get_forces") and not isinstance(maker, type)
        refuse_unknown("parameter", arguments if is_made else (), ())
        calculator = maker if is_made else maker(**arguments)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the calculator {name} cannot be made:\n{users_traceback(error)}") from None
    if not hasattr(calculator, "get_forces"):
        raise InputError(f"{name} gives no ASE calculator, but {shortened(calculator)}")
    return calculator
