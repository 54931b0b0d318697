"""A rough energy of a bond graph, by Pauling's rule. It only decides which changes are tried first."""

import numpy as np

from nh_mpi.atoms.elements import Bond, pieces
from nh_mpi.chemistry.graphs import BondGraph

# By atomic number: the energies in eV of a σ bond and of a π bond between two such atoms, and the electronegativity
_TABLE = {
    1: (4.5, 0.0, 2.20),
    5: (3.0, 1.0, 2.04),
    6: (3.6, 2.8, 2.55),
    7: (1.7, 2.6, 3.04),
    8: (1.5, 3.6, 3.44),
    9: (1.6, 0.0, 3.98),
    14: (2.3, 1.1, 1.90),
    15: (2.1, 1.5, 2.19),
    16: (2.7, 1.7, 2.58),
    17: (2.5, 0.0, 3.16),
    35: (2.0, 0.0, 2.96),
    53: (1.6, 0.0, 2.66),
}
_OTHER = (1.8, 1.0, 2.2)
_POLAR_PI = 0.8  # of what a σ bond gains from a difference in electronegativity
_RING_STRAIN, _RESONANCE = 1.15, 1.5  # eV: of three or four atoms, and of benzene


def _conjugated_rings(graph: BondGraph, pi_bonds: list[Bond]) -> int:
    """Those in which every atom has a π bond, by Euler's formula. Fewer than six such atoms are not aromatic."""
    if len(atoms := np.unique(pi_bonds)) < 6:
        return 0
    among = graph.adjacency[np.ix_(atoms, atoms)]
    return int(among.sum()) // 2 - len(atoms) + len(set(pieces(among).tolist()))


def bond_energy(graph: BondGraph, pi_bonds: list[Bond]) -> float:
    """In eV below the separate atoms. A metal's bonds follow no such rule, and are left out."""
    is_kept = ~graph.elements.is_metal
    sigma, pi, electronegativity = np.array([_TABLE.get(each, _OTHER) for each in graph.elements.numbers.tolist()]).T
    bonded = (graph.adjacency & np.outer(is_kept, is_kept)).astype(float)
    polar = (electronegativity[:, None] - electronegativity) ** 2
    energy = np.sum(bonded * (sigma + polar)) / 2
    energy += sum((pi[i] + pi[j]) / 2 + _POLAR_PI * polar[i, j] for i, j in pi_bonds)
    shared = np.triu(bonded @ bonded, 1)  # each pair's common neighbours
    small_rings = np.sum(shared * bonded) / 3 + np.sum(shared * (shared - 1)) / 4
    return float(energy - _RING_STRAIN * small_rings + _RESONANCE * _conjugated_rings(graph, pi_bonds))
