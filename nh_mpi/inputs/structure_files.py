"""The one way in for structures: a file in any format that ASE reads, some of its frames, or SMILES."""

import contextlib
import hashlib
import importlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nh_mpi.errors import InputError, import_extra
from nh_mpi.inputs import molecule_files, program_inputs, xyz
from nh_mpi.inputs.cells import drop_placeholder_cell
from nh_mpi.inputs.comments import doubt_from, stated_in
from nh_mpi.inputs.smiles import from_smiles
from nh_mpi.inputs.text_files import decoded, read_text
from nh_mpi.models.ase_alone import serial_ase
from nh_mpi.models.electrons import DOUBT
from nh_mpi.text import counted

Source = str | os.PathLike[str]
_SMILES = "smiles:"
_FRAMES = re.compile(r"(.+)@(-?\d{1,9}|(?:-?\d{1,9})?:(?:-?\d{1,9})?(?::(?:-?[1-9]\d{0,8})?)?)", re.ASCII | re.DOTALL)
_IN_FRAMES: dict[str, tuple[Callable[[str], list[Any]], Callable[[Any], Any]]] = {
    **dict.fromkeys((".xyz", ".extxyz"), (xyz.split_frames, xyz.read_frame)),
    **dict.fromkeys((".mol", ".sdf", ".sd"), (molecule_files.split_records, molecule_files.read_record)),
    **dict.fromkeys((".pdb", ".ent"), (molecule_files.split_models, molecule_files.read_model)),
    **dict.fromkeys((".gjf", ".com", ".gau"), (lambda text: [text], program_inputs.read_gaussian)),
}
_OTHER_TEXT = (".cif", ".vasp", ".poscar", ".gen", ".xsf", ".json", ".inp")
_ANY_PROGRAM = (".inp", ".in", ".com", ".orca", ".txt", "")  # these endings leave the format to the content
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_XTB_FILES = (".CHRG", ".UHF")
_BINARY = (".traj", ".db")
_MOST_BYTES = 200_000_000  # a longer trajectory is left to ASE, which does not hold it all in memory
_MOST_STEM = 40


def _smiles_in(source: Source) -> str | None:
    text = os.fspath(source)
    return text[len(_SMILES) :].strip() if text.lower().startswith(_SMILES) else None


def _file_and_frames(source: Source) -> tuple[Path, str | None]:
    """A file that has @ in its own name is just that file."""
    match = None if os.path.exists(source) else _FRAMES.fullmatch(os.fspath(source))
    return (Path(match[1]), match[2]) if match else (Path(source), None)


def _is_text(path: Path) -> bool:
    return path.suffix.lower() in (*_IN_FRAMES, *_OTHER_TEXT) or (
        path.name.upper().startswith(("POSCAR", "CONTCAR")) and path.suffix.lower() not in _COMPRESSIONS
    )


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSIONS else path


def is_structure_file(source: Source) -> bool:
    """By its name. With --calculator, any file is taken for one."""
    path = _uncompressed(_file_and_frames(source)[0])
    return _smiles_in(source) is not None or _is_text(path) or path.suffix.lower() in _BINARY


def names_a_file(source: Source) -> bool:
    return os.path.isfile(_file_and_frames(source)[0])


def stem_of(source: Source, formula: str) -> str:
    """For the name of a result file. SMILES with signs would read as another molecule without them."""
    if (smiles := _smiles_in(source)) is None:
        path, frames = _file_and_frames(source)
        return path.stem if frames is None else f"{path.stem}@{frames}"
    if re.fullmatch(rf"[A-Z\d]{{1,{_MOST_STEM}}}", smiles):
        return smiles
    return f"{formula[:_MOST_STEM]}-{hashlib.sha256(smiles.encode(errors='replace')).hexdigest()[:6]}"


def _as_slice(frames: str) -> slice:
    if ":" in frames:
        return slice(*(int(each) if each else None for each in frames.split(":")))
    return slice(int(frames), int(frames) + 1 or None)


def _by_ase(path: Path, frames: slice) -> list[Any]:
    """The name is absolute, since ASE takes one that begins with mysql or postgres for a server."""
    read = import_extra("ase.io", "ase").read
    try:
        return list(read(os.path.abspath(path), frames, parallel=False, do_not_split_by_at_sign=True))
    except Exception as error:
        raise InputError(f"ASE cannot read {path.name}: {type(error).__name__}: {str(error)[:200]}") from None


def _by_own_readers(path: Path, text: str, frames: slice) -> list[Any] | None:
    """None for a format that is left to ASE."""
    ending = _uncompressed(path).suffix.lower()
    try:
        if ending in _ANY_PROGRAM:
            if program_inputs.is_orca_input(text):
                return [program_inputs.read_orca(text, path.parent)][frames]
            if program_inputs.is_gaussian_input(text):
                ending = ".gjf"
            elif xyz.begins_with_a_frame(text):
                ending = ".xyz"
        if (form := _IN_FRAMES.get(ending)) and (pieces := form[0](text)):
            return [form[1](each) for each in pieces[frames]]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"cannot read {path}: {type(error).__name__}: {str(error)[:200]}") from None
    return None


def _by_ase_from_text(path: Path, text: str, frames: slice) -> list[Any]:
    if text.encode() == path.read_bytes():
        return _by_ase(path, frames)
    with tempfile.TemporaryDirectory() as folder:  # ASE knows no byte-order mark, and no UTF-16
        (copy := Path(folder, path.name)).write_text(text, encoding="utf-8")
        return _by_ase(copy, frames)


def _text_of(path: Path) -> str | None:
    """None for a file that may be binary, or is too long."""
    inner = _uncompressed(path)
    if not (_is_text(inner) or inner.suffix.lower() in (*_ANY_PROGRAM, ".nwi", ".pwi", ".coord", ".tmol")):
        return None
    if inner == path:
        return read_text(path, _MOST_BYTES)[0] if path.stat().st_size <= _MOST_BYTES else None
    try:
        with importlib.import_module(_COMPRESSIONS[path.suffix.lower()]).open(path) as stream:
            data = stream.read(_MOST_BYTES + 1)
    except Exception as error:
        raise InputError(f"cannot unpack {path}: {error}") from None
    return decoded(data) if len(data) <= _MOST_BYTES else None


def _from_file(path: Path, frames: slice) -> list[Any]:
    text = _text_of(path)
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty")
    if text and (found := _by_own_readers(path, text, frames)) is not None:
        return found
    found = _by_ase_from_text(path, text, frames) if text and _is_text(path) else _by_ase(path, frames)
    if path.suffix.lower() in (".log", ".out"):
        stated: dict[str, Any] = program_inputs.printed_electrons(read_text(path)[0])
    else:
        stated = _left_by_ase(text or "")
    for atoms in found:
        atoms.info = stated | atoms.info
    return found


def _left_by_ase(text: str) -> dict[str, Any]:
    """Keys for `info`, from the $eht line of a Turbomole file, or from a charge in another program's input."""
    if line := re.search(r"(?m)^\$eht\b.*", text):
        return stated_in(line[0])
    line = re.search(r"(?im)^[ \t]*(tot_)?charge[ \t=]+[-+]?[1-9]", text)
    return doubt_from(line[0].replace("_", " "), {}) if line else {}


def read_structures(source: Source, frames: str = ":") -> list[Any]:
    """ase.Atoms, with any charge and multiplicity in their `info`. In file@index, the index replaces `frames`."""
    import_extra("ase", "ase")
    if (smiles := _smiles_in(source)) is not None:
        return [from_smiles(smiles)]
    path, chosen = _file_and_frames(source)
    if not os.path.isfile(path):
        cause = "it is not a file" if os.path.exists(path) else "No such file or directory"
        raise InputError(f"cannot read {path}: {cause}")
    found = _from_file(path, _as_slice(chosen or frames))
    if not found and chosen:
        held = counted(len(_from_file(path, slice(None))), "frame")
        raise InputError(f"{path} has no frame {chosen}: it holds {held}, and they count from 0")
    if not found or not all(map(len, found)):
        raise InputError(f"{path} holds no structure")
    beside = next((name for name in _XTB_FILES if os.path.isfile(path.with_name(name))), None)
    for atoms in found:
        drop_placeholder_cell(atoms)
        if beside and "charge" not in atoms.info:
            atoms.info[DOUBT] = f"the file {beside} beside the structure is not read"
    return found


def read_structure(source: Source) -> Any:
    """By default a file's last frame, as in ASE."""
    found = read_structures(source, "-1")
    if len(found) > 1:
        raise InputError(f"{os.fspath(source)} is {len(found):,} frames: start from one, and give the others to --from")
    return found[0]


@contextlib.contextmanager
def as_structure_file(given: Any) -> Iterator[Any]:
    """An ase.Atoms becomes a file for so long; anything else stays as it is."""
    if not hasattr(given, "get_positions"):
        yield given
        return
    with tempfile.TemporaryDirectory() as folder:
        with serial_ase(), warnings.catch_warnings(action="ignore"):  # of `info` that a file cannot hold
            import_extra("ase.io", "ase").write(path := Path(folder, "product.traj"), given.copy())
        yield path
