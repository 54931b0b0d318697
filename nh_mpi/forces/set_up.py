"""Which search a model of atoms gets, and what that needs beforehand."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError
from nh_mpi.inputs.structure_files import read_structures
from nh_mpi.models.contract import Model, variant_for
from nh_mpi.models.structures import measure_noise
from nh_mpi.options import Options, flag_of
from nh_mpi.storage.layout import ProblemRecord
from nh_mpi.storage.reader import ResultReader

_SMOOTH = 2e-7  # eV/Å; the search from packings needs forces with less noise
_NOISE_CALLS = 3
_OWN_OPTIONS = ("from_", "depth", "window", "fmax")


def with_noise(model: Model) -> Model:
    assert model.structure
    energy, force = measure_noise(model.structure)
    return dataclasses.replace(model, identity=model.identity | {"noise": {"energy": energy, "force": force}})


def choose_search(model: Model, options: Options, held: ProblemRecord | None) -> tuple[Model, Options]:
    """Packings reach every index of a free cluster, but cost ten times the calls and bear no noise."""
    own = [name for name in _OWN_OPTIONS if getattr(options, name) is not None]
    if model.structure and held:
        model = variant_for(model, held.identity)
        noise = {"noise": held.identity["noise"]} if "noise" in held.identity else {}
        model = dataclasses.replace(model, identity=model.identity | noise)
    elif model.structure:
        model = with_noise(model)
        assert model.structure
        is_smooth = model.identity["noise"]["force"] < _SMOOTH
        if is_smooth and not own and (options.index != (0, 1) or options.strategy != "auto" or options.no_symmetry):
            model = variant_for(model, {})
    if not model.structure:
        if own:
            reason = (
                "a new --out" if held and "calculator" in held.identity else "atoms with positions and a calculator"
            )
            raise InputError(f"--{flag_of(own[0])} needs {reason}")
        if options.max_calls and not model.is_python:
            raise InputError(f"--max-calls counts calls of your own code, and {model.title} has none; use --starts")
        return model, options
    if options.indices[0] > 1 or options.strategy != "auto" or options.no_symmetry:
        raise InputError(
            "a cell, fixed atoms, noisy forces, --depth and --window allow only the search for minima and transition "
            "states: leave out --index, --strategy and --no-symmetry"
        )
    if options.depth and options.from_:
        raise InputError("--depth counts from one start, so it cannot go with --from")
    if options.index not in (None, (0, 1)):
        logging.getLogger("nh_mpi").info("this search keeps both minima and transition states, and nothing else")
    return model, dataclasses.replace(options, index=(0, 1))


def further_starts(model: Model, options: Options) -> list[Doubles]:
    """From --from: every frame of a structure file, or the minima of a result file, the lowest first."""
    if options.from_ is None or model.structure is None:
        return []
    path, fixed = Path(options.from_), np.repeat(~model.structure.is_free, 3)
    if path.suffix.lower() in (".h5", ".hdf5"):
        with ResultReader(path) as reader:
            kinds, starts = [reader.subject.names], list[Doubles]()
            if reader.subject.potential:
                order = np.argsort(reader.column("energy"))
                starts = list(reader.coordinates(order[reader.column("index")[order] == 0]))
    else:
        frames = read_structures(path, ":")
        kinds, starts = (
            [tuple(each.get_chemical_symbols()) for each in frames],
            [each.positions.ravel() for each in frames],
        )
    if any(kind != model.names for kind in kinds):
        raise InputError(f"{path} must hold the same atoms as {model.title}, in the same order")
    if any(np.abs(x - model.structure.x)[fixed].max(initial=0.0) > 1e-3 for x in starts):
        raise InputError(f"{path} has its fixed atoms in other places than {model.title}")
    return starts


def set_up_calls(ranks: int, is_new: bool) -> int:
    """Each rank's first call, by which the problem is known, and those for the noise."""
    return ranks + _NOISE_CALLS * is_new
