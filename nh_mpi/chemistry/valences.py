"""The usual valences of the main-group elements, and the π bonds that satisfy them."""

import numpy as np

from nh_mpi.atoms.elements import Bond, Elements
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.compiled.arrays import Ints
from nh_mpi.errors import import_extra

# By atomic number: the usual valence, the most neighbours, and whether there is a lone pair
_TABLE = {
    1: (1, 1, False),
    5: (3, 4, False),
    **dict.fromkeys((6, 32), (4, 4, False)),
    7: (3, 4, True),
    8: (2, 3, True),
    9: (1, 1, True),
    14: (4, 5, False),
    **dict.fromkeys((15, 33), (3, 5, True)),
    **dict.fromkeys((16, 34, 52), (2, 4, True)),
    **dict.fromkeys((17, 35, 53), (1, 2, True)),
}
_METAL, _IN_A_SURFACE = (0, 6, False), 11


def _column(elements: Elements, k: int) -> Ints:
    return np.array([_TABLE.get(number, _METAL)[k] for number in elements.numbers.tolist()])


def most_neighbours(elements: Elements) -> Ints:
    """On a surface, any atom may sit in a hollow."""
    most = _column(elements, 1) + (3 if elements.is_substrate.any() else 0)
    return np.where(elements.is_substrate, _IN_A_SURFACE, most)


def valence_gaps(graph: BondGraph) -> Ints:
    """How many bonds each atom lacks; negative if it has too many. Bonds to a metal may fill a gap, but no more."""
    is_metal, usual = graph.elements.is_metal, _column(graph.elements, 0)
    covalent = usual - graph.adjacency[:, ~is_metal].sum(axis=1)
    return np.where(is_metal, 0, np.maximum(usual - graph.degrees, np.minimum(covalent, 0)))


def has_lone_pair(graph: BondGraph) -> np.ndarray:
    """Also a carbene."""
    return (_column(graph.elements, 2) > 0) | (unpaired_after(graph) >= 2)


def pi_bonds(graph: BondGraph, gaps: Ints) -> list[Bond]:
    """As many as fill these gaps, the shortest bonds first. A triple bond comes twice."""
    pairs = np.argwhere(np.triu(graph.adjacency & np.outer(gaps > 0, gaps > 0))).tolist()
    if not pairs:
        return []
    networkx = import_extra("networkx", "chemistry")
    slots = networkx.Graph()
    for i, j in pairs:
        weight = round(100 * graph.elements.lengths[i, j] / graph.distances[i, j]) + 1
        slots.add_edges_from((((i, a), (j, b)) for a in range(gaps[i]) for b in range(gaps[j])), weight=weight)
    found = sorted(tuple(sorted((a[0], b[0]))) for a, b in networkx.max_weight_matching(slots, maxcardinality=True))
    return [bond for k, bond in enumerate(found) if k < 2 or bond != found[k - 2]]


def unpaired_after(graph: BondGraph, known_pi_bonds: list[Bond] | None = None) -> Ints:
    """For each atom, the valences that are left open or overfilled once all π bonds have formed."""
    gaps = valence_gaps(graph)
    pairs = pi_bonds(graph, gaps) if known_pi_bonds is None else known_pi_bonds
    return np.abs(gaps) - np.bincount(np.array(pairs, int).ravel(), minlength=len(gaps))


def radical_sites(graph: BondGraph) -> np.ndarray:
    """The atoms that may hold an odd electron, which are both ends of an allyl radical."""
    is_open = valence_gaps(graph) > 0
    is_odd = is_open & (unpaired_after(graph) > 0)
    conjugated = (graph.adjacency & np.outer(is_open, is_open)).astype(int)
    return is_odd | (conjugated @ conjugated @ is_odd > 0)
