"""Bond changes, and the list of those that a species may undergo in one step.

The list comes from pushing electrons: two to four pairs, each a bond, a π bond or a lone pair, are taken apart, and
their ends are paired anew. Only what this does to the bond graph is kept, so no Lewis structure has to be right.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nh_mpi.atoms.elements import Bond
from nh_mpi.chemistry.bond_energies import bond_energy
from nh_mpi.chemistry.graphs import BondGraph, key_of, refined_colours
from nh_mpi.chemistry.valences import (
    has_lone_pair,
    most_neighbours,
    pi_bonds,
    radical_sites,
    unpaired_after,
    valence_gaps,
)
from nh_mpi.compiled.arrays import Doubles, Ints

_NOWHERE = -1  # the other end of an odd electron or an empty orbital
_FURTHEST = {2: np.inf, 3: 4.6, 4: 2.7}  # Å; so many pairs act together only among atoms that are this near
# The ranking, in a unit of about one more bond to break
_FOR_FORMING, _FOR_UNPAIRED, _FOR_DISTANCE, _FOR_THREE = 0.3, 0.25, 0.35, 1.0
_FOR_HEAT = 0.3  # for each eV that the product lies higher, after Bell, Evans and Polanyi
_MOST_COST = 4.8  # of a change that moves three pairs or more
_NEAR = 1.2  # Å beyond its length, a bond is as good as ready to form

_Pair = tuple[int, int, bool]  # of electrons: its two ends, and whether it is a bond of the graph


class BondChange(NamedTuple):
    """The bonds that one step breaks and forms, each in ascending order."""

    broken: tuple[Bond, ...]
    formed: tuple[Bond, ...]

    @classmethod
    def between(cls, before: frozenset[Bond], after: frozenset[Bond]) -> "BondChange":
        return cls(tuple(sorted(before - after)), tuple(sorted(after - before)))

    @property
    def bonds(self) -> tuple[Bond, ...]:
        return self.broken + self.formed

    def reversed(self) -> "BondChange":
        return BondChange(self.formed, self.broken)

    def within(self, atoms: np.ndarray) -> "BondChange":
        """Only the bonds whose two atoms are both marked."""
        return BondChange(*(tuple((i, j) for i, j in bonds if atoms[i] and atoms[j]) for bonds in self))

    def renumbered(self, mapping: Ints) -> "BondChange":
        def bonds(pairs: tuple[Bond, ...]) -> tuple[Bond, ...]:
            return tuple(sorted(_bond(int(mapping[i]), int(mapping[j])) for i, j in pairs))

        return BondChange(bonds(self.broken), bonds(self.formed))

    def _marked(self, graph: BondGraph, broken: int, formed: int) -> Ints:
        edges = graph.adjacency.astype(int)
        for bonds, mark in ((self.broken, broken), (self.formed, formed)):
            for i, j in bonds:
                edges[i, j] = edges[j, i] = mark
        return edges

    def applied_to(self, graph: BondGraph) -> BondGraph:
        return BondGraph(graph.elements, graph.x, self._marked(graph, 0, 1) > 0)

    def key(self, graph: BondGraph) -> str:
        """Equal for changes that the graph's symmetry makes equal, however the atoms are numbered."""
        return key_of(refined_colours(graph.colours >> np.uint64(1), self._marked(graph, 101, 10007)))

    def gaps(self, graph: BondGraph) -> Doubles:
        """The distances to close, in Å."""
        i, j = np.array(self.formed, int).reshape(-1, 2).T
        return graph.distances[i, j] - graph.elements.lengths[i, j]

    def recombinations(self, graph: BondGraph) -> tuple[Bond, ...]:
        """The bonds by which the radicals that it leaves would join at once, so that it became another change."""
        product = self.applied_to(graph)
        sites = np.flatnonzero(radical_sites(product)).tolist()
        pairs = ((i, j) for i, j in itertools.combinations(sites, 2) if product.labels[i] != product.labels[j])
        return tuple(each for each in pairs if each not in self.broken)

    def variants(self, graph: BondGraph) -> list["BondChange"]:
        """With each twin in place of another, such as a methyl's other hydrogens; the least distance to close first."""
        atoms, found = {atom for bond in self.bonds for atom in bond}, set()
        groups = [each for each in graph.twins if atoms.intersection(each)]
        for orders in itertools.islice(itertools.product(*map(itertools.permutations, groups)), 1000):
            mapping = np.arange(len(graph.elements))
            mapping[[atom for each in groups for atom in each]] = [atom for each in orders for atom in each]
            found.add(self.renumbered(mapping))
        return sorted(found, key=lambda each: (np.sum(each.gaps(graph) ** 2), each))

    def in_words(self, symbols: tuple[str, ...]) -> str:
        parts = (
            f"{verb} {', '.join(f'{symbols[i]}{i}-{symbols[j]}{j}' for i, j in bonds)}"
            for verb, bonds in (("break", self.broken), ("form", self.formed))
            if bonds
        )
        return "; ".join(parts)


def _bond(i: int, j: int) -> Bond:
    return (i, j) if i < j else (j, i)


def _electron_pairs(graph: BondGraph, active: np.ndarray) -> list[_Pair]:
    is_open, is_substrate = (valence_gaps(graph) > 0) & active, graph.elements.is_substrate
    pairs = [(i, j, True) for i, j in sorted(graph.bonds) if active[i] and active[j] and not is_substrate[[i, j]].all()]
    conjugated = (graph.adjacency & np.outer(is_open, is_open)).astype(int)
    ends = np.triu(conjugated + conjugated @ conjugated @ conjugated, 1)  # of a π bond, or of a diene
    pairs += [(i, j, False) for i, j in np.argwhere(ends).tolist()]
    pairs += [(i, i, False) for i in np.flatnonzero(active & has_lone_pair(graph)).tolist()]
    has_empty_site = graph.elements.is_metal & (graph.degrees < most_neighbours(graph.elements))
    is_odd = active & (radical_sites(graph) | has_empty_site)
    return pairs + [(i, _NOWHERE, False) for i in np.flatnonzero(is_odd).tolist()]


def _pushed(graph: BondGraph, pairs: list[_Pair], count: int) -> Iterator[BondChange]:
    """Each way to join so many pairs in a ring, and to move each on by one place."""
    is_far = graph.distances > _FURTHEST[count]
    for molecule, other in itertools.permutations(graph.molecules, 2):
        is_far[np.ix_(molecule, other)] = False  # these can be lined up
    np.fill_diagonal(is_far, False)
    far, most_bonds = np.pad(is_far, (0, 1)).tolist(), 3 if count < 4 else 2

    def rings(chain: list[_Pair], left: list[_Pair]) -> Iterator[list[_Pair]]:
        if len(chain) == count:
            yield from [] if far[chain[-1][1]][chain[0][0]] else [chain]
            return
        may_break = sum(is_bond for *_, is_bond in chain) < most_bonds
        for k, (i, j, is_bond) in enumerate(left):
            for head, tail in {(i, j), (j, i)} if may_break or not is_bond else ():
                if not far[chain[-1][1]][head]:
                    yield from rings([*chain, (head, tail, is_bond)], left[:k] + left[k + 1 :])

    for k, first in enumerate(pairs):
        for ring in rings([first], pairs[k + 1 :]):
            joins = ((ring[m - 1][1], ring[m][0]) for m in range(count))
            made = {_bond(i, j) for i, j in joins if i != j and min(i, j) >= 0}
            taken = {_bond(i, j) for i, j, is_bond in ring if is_bond}
            yield BondChange(tuple(sorted(taken - made)), tuple(sorted(made - graph.bonds)))


def _has_sane_valences(graph: BondGraph, change: BondChange, most: list[int]) -> bool:
    degrees = {atom: int(graph.degrees[atom]) for bond in change.bonds for atom in bond}
    for bonds, gain in ((change.broken, -1), (change.formed, 1)):
        for atom in itertools.chain(*bonds):
            degrees[atom] += gain
    return all(degree <= max(most[atom], graph.degrees[atom]) for atom, degree in degrees.items())


def _cost_of_motion(graph: BondGraph, change: BondChange) -> float:
    distances, lengths, cost = graph.distances, graph.elements.lengths, 0.0
    for i, j in change.formed:
        gap = max(distances[i, j] - lengths[i, j] - _NEAR, 0.0)
        cost += _FOR_FORMING + _FOR_DISTANCE * (gap if graph.labels[i] == graph.labels[j] else min(gap, 1.0))
    return float(cost + len(change.broken) + (_FOR_THREE if max(map(len, change)) > 2 else 0.0))


def _unpaired_and_energy(graph: BondGraph) -> Doubles:
    pairs = pi_bonds(graph, valence_gaps(graph))
    return np.array([unpaired_after(graph, pairs).sum(), -bond_energy(graph, pairs)])


def possible_changes(graph: BondGraph, active: np.ndarray) -> list[tuple[float, str, BondChange]]:
    """Among the `active` atoms, with each one's cost and key, the likeliest first."""
    pairs, most = _electron_pairs(graph, active), most_neighbours(graph.elements).tolist()
    by_two = set(_pushed(graph, pairs, 2))
    found: dict[str, tuple[float, str, BondChange]] = {}
    rises, before = dict[str, Doubles](), _unpaired_and_energy(graph)
    by_three = set(_pushed(graph, [*pairs, (_NOWHERE, _NOWHERE, False)], 3))  # also those that leave two radicals
    by_four = _pushed(graph, [each for each in pairs if each[:2] in graph.bonds], 4)  # σ and π bonds alone
    for change in sorted(by_two.union(by_three, by_four)):
        if not change.bonds or not _has_sane_valences(graph, change, most):
            continue
        if (cost := _cost_of_motion(graph, change)) > _MOST_COST and change not in by_two:
            continue
        if (key := change.key(graph)) not in rises:
            rises[key] = _unpaired_and_energy(change.applied_to(graph)) - before
        unpaired, heat = rises[key].tolist()
        # Three pairs that leave a carbene or an ylide behind are too unlikely, unless they change only a few bonds.
        if unpaired <= (2 if change in by_two or (change in by_three and len(change.bonds) <= 4) else 0):
            entry = cost + _FOR_UNPAIRED * max(unpaired, 0) + _FOR_HEAT * heat, key, change
            found[key] = min(entry, found.get(key, entry))
    return sorted(found.values())
