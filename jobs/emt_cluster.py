"""A copper-gold cluster in ASE's effective-medium theory. It needs the ase extra.

nh-mpi jobs/emt_cluster.py:cluster copper=3 gold=2 --index 0..1 --wall-time 2m
"""

from ase import Atoms
from ase.calculators.emt import EMT


def cluster(copper: int = 3, gold: int = 1) -> Atoms:
    """The atoms have no positions, so the search starts from random packings."""
    return Atoms(["Cu"] * copper + ["Au"] * gold, calculator=EMT())
