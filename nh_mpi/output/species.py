"""A result's minima as species, also where its search has not named them."""

import importlib.util
from typing import Any

import numpy as np

from nh_mpi.atoms.elements import stored_elements
from nh_mpi.chemistry.network import ReactionNetwork
from nh_mpi.reacting.job import ChemistryTables
from nh_mpi.storage.reader import ResultReader


def molecule_count(species: dict[str, Any]) -> int:
    return 1 + species["formula"].count(" + ")


def species_in(reader: ResultReader) -> list[Any]:
    """As in the summary of `react`. Empty for a model or a bare metal, and without the `chemistry` extra."""
    problem = reader.problem
    if "species" in reader.summary or not problem.from_forces or not importlib.util.find_spec("networkx"):
        return reader.summary.get("species", [])
    rows, elements = np.flatnonzero(reader.column("index") == 0), stored_elements(problem)
    x, energy = reader.coordinates(rows), reader.column("energy")
    if not len(rows) or not elements.has_molecules(x[0]):
        return []
    network = ReactionNetwork(elements, problem.space.mirror_image(x[0]) is not None)
    for row, places in zip(rows.tolist(), x, strict=True):
        network.add_minimum(row, float(energy[row]), places)
    return ChemistryTables(network, problem.identity.get("electrons", {}).get("charge", 0)).section().species
