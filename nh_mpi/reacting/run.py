"""One invocation of `react` or `refine`: what is asked, checked before any search, and the master that it gets."""

import dataclasses
import functools
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nh_mpi.atoms.elements import Elements, elements_of
from nh_mpi.chemistry.changes import BondChange, possible_changes
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.compiled.arrays import Doubles
from nh_mpi.errors import InputError, import_extra
from nh_mpi.inputs.starts import read_points
from nh_mpi.inputs.structure_files import read_structures, stem_of
from nh_mpi.inputs.systems import system_model
from nh_mpi.models.contract import Model, Structure
from nh_mpi.models.electrons import Electrons
from nh_mpi.options import Options
from nh_mpi.parallel.pool import WorkerPool
from nh_mpi.progress import Progress
from nh_mpi.reacting.directed import DirectedMaster, Goal
from nh_mpi.reacting.discovery import DiscoveryMaster, active_atoms
from nh_mpi.reacting.refining import Guesses, RefineMaster
from nh_mpi.running import Command, Master, lead_search
from nh_mpi.searching.force_tasks import Guess
from nh_mpi.searching.mirror_images import keeping_hands
from nh_mpi.storage.edge_details import EdgeDetails
from nh_mpi.storage.reader import ResultReader, is_result_name
from nh_mpi.storage.starts import Starts
from nh_mpi.storage.store import Store
from nh_mpi.storage.structures import result_model
from nh_mpi.text import counted

DEFAULT_FMAX = 0.01  # eV/Å
_MANY_TRIALS = 500
_Source = str | os.PathLike[str]


def _elements(model: Model, command: str) -> Elements:
    if not model.structure:
        raise InputError(f"{command} needs a structure and a calculator, and {model.title} has none")
    import_extra("networkx", "chemistry")
    return elements_of(model.structure)


def say_planned_trials(options: Options, structure: Structure) -> None:
    """The count may shift a little once the start is relaxed."""
    log = logging.getLogger("nh_mpi")
    if log.isEnabledFor(logging.INFO) and not (options.to or options.break_ or options.form):
        graph = BondGraph(elements_of(structure), structure.x)
        count = len(possible_changes(graph, active_atoms(options, len(graph.elements))))
        advice = "; --atoms narrows them, and the likeliest come first" if count > _MANY_TRIALS else ""
        log.info("about %s planned for the start, at some 80 calls each%s", counted(count, "trial"), advice)


def _digest(x: Doubles) -> str:
    return hashlib.sha256((x.round(5) + 0.0).tobytes()).hexdigest()[:12]


def _stated_change(model: Model, start: BondGraph, options: Options) -> BondChange | None:
    change, count = BondChange(options.break_ or (), options.form or ()), len(start.elements)
    for atom in (*(atom for bond in change.bonds for atom in bond), *(options.atoms or ())):
        if atom >= count:
            raise InputError(f"there is no atom {atom}: {model.title} has {count}, and they count from 0")
    for i, j in change.bonds:
        pair = f"{model.names[i]}{i} and {model.names[j]}{j}, {start.distances[i, j]:.2f} Å apart,"
        if (i, j) in change.broken and (i, j) not in start.bonds:
            raise InputError(f"--break {i}-{j}: {pair} are not bonded; atoms count from 0")
        if (i, j) in change.formed and (i, j) in start.bonds:
            raise InputError(f"--form {i}-{j}: {pair} are bonded already; atoms count from 0")
        if not start.elements.is_free[[i, j]].any():
            raise InputError(f"{pair} are both fixed")
    return change if change.bonds else None


def _keeping_species_hands(model: Model, starts: Starts) -> Model:
    """Enantiomers are two species if all given ends are chiral. Otherwise a route's mirror image serves as well."""
    assert model.structure
    graphs = [BondGraph(_elements(model, "react"), x) for x in (model.structure.x, *starts.target)]
    if all(each.hands(each) == {1} for each in graphs):
        return dataclasses.replace(model, space=model.space.without_mirrors())
    return model


def lead_reaction(
    pool: WorkerPool, model: Model, options: Options, began: float, progress: Progress, finish: Callable[[Store], Any]
) -> Any:
    elements = _elements(model, "react")
    assert model.structure
    change = _stated_change(model, BondGraph(elements, model.structure.x), options)
    if change and options.to:
        raise InputError("--to names the product, so it cannot go with --break or --form")
    if (change or options.to) and (options.depth or options.atoms):
        raise InputError("--depth and --atoms limit the search for every reaction; leave out --to, --break and --form")

    def new_master(model: Model, options: Options, store: Store, workers: int, starts: Starts) -> Master:
        if change:
            return DirectedMaster(model, options, store, workers, Goal(None, change, change.in_words(model.names)))
        if options.to:
            goal = Goal(starts.target[0], None, _digest(starts.target[0]))
            return DirectedMaster(model, options, store, workers, goal)
        return DiscoveryMaster(model, options, store, workers)

    options = dataclasses.replace(options, method="forces", fmax=options.fmax or DEFAULT_FMAX)
    return lead_search(pool, model, options, began, progress, finish, Command(_keeping_species_hands, new_master))


def model_to_refine(source: _Source, calculator: Any, asked: Electrons) -> Model:
    """Of a file of guesses or a result file."""
    if calculator is None:
        raise InputError(f"refine needs --calculator, for the surface on which to refine {os.fspath(source)}")
    if is_result_name(source):
        model = result_model(source, calculator, same_energy=False, asked=asked)
    else:
        first = read_structures(source)[0]
        model = system_model(first, calculator, asked, stem=stem_of(source, first.get_chemical_formula()))
    return dataclasses.replace(model, stem=f"{model.stem}-refined")


def _stored_guesses(source: _Source, options: Options) -> tuple[Guesses, bool]:
    """Also whether the file counts mirror images as one."""
    with ResultReader(source) as reader:
        if options.out and os.path.realpath(options.out) == os.fspath(reader.path):
            raise InputError(f"--out must be another file than {reader.name}, whose saddles are to be refined")
        index, summary, details = reader.column("index"), reader.summary, EdgeDetails(reader.tables())
        rows = np.flatnonzero(index == 1)
        rows = rows[np.argsort(reader.column("energy")[rows])]
        if options.path:
            if not (rows := np.array(summary.get("route") or summary.get("path", [])[1::2], int)).size:
                raise InputError(f"{reader.name} holds no path or route, so --path has nothing to choose")
        elif not rows.size:
            raise InputError(f"{reader.name} holds no transition state")
        first = summary["path"][0] if options.path and not summary.get("route") else 0
        start, *saddles = reader.coordinates(np.append(first, rows))
        has_mirrors = reader.problem.space.mirror_image(start) is not None
    work = [Guess(x, details.hessian(row)) for row, x in zip(rows.tolist(), saddles, strict=True)]
    return Guesses(work, list(map(_digest, saddles)), start if index[first] == 0 else None, options.path), has_mirrors


def lead_refinement(
    source: _Source | None,
    pool: WorkerPool,
    model: Model,
    options: Options,
    began: float,
    progress: Progress,
    finish: Callable[[Store], Any],
) -> Any:
    """Without a `source`, the model's own structure is the guess."""
    _elements(model, "refine")
    assert model.structure
    with_hands: Callable[[Model, Starts], Model] = keeping_hands
    if source and is_result_name(source):
        guesses, has_mirrors = _stored_guesses(source, options)
        with_hands = functools.partial(_with_mirrors, has_mirrors)
    elif options.path:
        raise InputError("--path chooses among the saddles of a result file, and this is a guess")
    else:
        points = read_points(Path(source), model) if source else [model.structure.x]
        guesses = Guesses([Guess(x) for x in points], list(map(_digest, points)))

    def new_master(model: Model, options: Options, store: Store, workers: int, _: Starts) -> Master:
        return RefineMaster(model, options, store, workers, guesses)

    options = dataclasses.replace(options, method="forces", fmax=options.fmax or DEFAULT_FMAX)
    return lead_search(pool, model, options, began, progress, finish, Command(with_hands, new_master))


def _with_mirrors(has_mirrors: bool, model: Model, _: Starts) -> Model:
    return model if has_mirrors else dataclasses.replace(model, space=model.space.without_mirrors())
