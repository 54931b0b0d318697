"""What `react` and `refine` share: a search from forces whose rows are read as species and reactions."""

import logging

import numpy as np

from nh_mpi.chemistry.changes import BondChange
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.naming import formula, smiles
from nh_mpi.chemistry.network import ReactionNetwork, catch_up
from nh_mpi.models.contract import Model
from nh_mpi.options import Options
from nh_mpi.searching.force_job import ForceJob
from nh_mpi.storage.sections import Chemistry, ReactionEntry, SpeciesEntry
from nh_mpi.storage.store import Store
from nh_mpi.text import counted


class ChemistryTables:
    """Makes the summary's lists of species and reactions, and names each species only once."""

    def __init__(self, network: ReactionNetwork, charge: int) -> None:
        self._network, self._charge = network, charge
        self._names: list[tuple[str | None, str]] = []

    def name(self, graph: BondGraph) -> str:
        return smiles(graph, self._charge) or formula(graph)

    def section(self) -> Chemistry:
        network = self._network
        self._names += [(smiles(each, self._charge), formula(each)) for each in network.examples[len(self._names) :]]
        species = [
            SpeciesEntry(smiles=names[0], formula=names[1], rows=network.rows[k], energy=network.lowest(k))
            for k, names in enumerate(self._names)
        ]
        reactions: list[ReactionEntry] = []
        for reaction in sorted(network.reactions.values(), key=lambda each: each.energy):
            first, last = sorted(reaction.species)
            forward, back = (reaction.energy - network.lowest(each) for each in (first, last))
            reactions.append(
                {"row": reaction.row, "from": first, "to": last, "barrier": forward, "reverse_barrier": back}
            )
        return Chemistry(species=species, reactions=reactions)


class ReactionJob(ForceJob):
    """Keeps the species up to date with the rows."""

    def __init__(self, model: Model, options: Options, store: Store, workers: int) -> None:
        super().__init__(model, options, store, workers)
        assert model.structure
        self.elements, self.symbols = self.surface.elements, model.names
        self.chemistry = ReactionNetwork(self.elements, model.space.mirror_image(model.structure.x) is not None)
        self.tables = ChemistryTables(self.chemistry, model.identity.get("electrons", {}).get("charge", 0))
        self.catch_up()

    def catch_up(self) -> None:
        points = self.catalogue.points.take(np.arange(len(self.catalogue)))
        catch_up(self.chemistry, points, self.network.edges, self.details.descents)

    def describe_relaxation(self, source: str, given: BondGraph, relaxed: BondGraph) -> str:
        before, after = self.tables.name(given), self.tables.name(relaxed)
        return f"{source} changes its bonds as it relaxes, from {before} to {after}"

    def warn_of_relaxation(self, source: str, given: BondGraph, relaxed: BondGraph) -> None:
        if BondChange.between(given.bonds, relaxed.bonds).within(~self.elements.is_substrate).bonds:
            logging.getLogger("nh_mpi").warning("%s", self.describe_relaxation(source, given, relaxed))

    def publish(self) -> None:
        super().publish()
        self.catch_up()
        state = self.store.state
        state.chemistry, state.seeks_path, state.path = self.tables.section(), None, None

    def status(self) -> str:
        found = f"{len(self.chemistry.examples):,} species, {counted(len(self.chemistry.reactions), 'reaction')}"
        return f"{found}, {counted(self.history.calls, 'call')}"
