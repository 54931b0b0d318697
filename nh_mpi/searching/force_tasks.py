"""What the master of a search from forces may ask of a worker, and the answer. Each x holds the fixed atoms too."""

import math
from typing import NamedTuple

import numpy as np

from nh_mpi.atoms.quasi_newton import Snapshot
from nh_mpi.atoms.recycling import Process
from nh_mpi.chemistry.changes import BondChange
from nh_mpi.compiled.arrays import Doubles


class Relaxation(NamedTuple):
    """Down to the nearest minimum."""

    x: Doubles
    may_be_saddle: bool = False  # then one that lies beside a saddle goes there


class Push(NamedTuple):
    """From a minimum to a saddle, by one of the random moves."""

    start: Snapshot
    move: str  # the name of a direction or of a guess
    known: tuple[Process, ...] = ()  # for a guess
    worn: tuple[Doubles, ...] = ()  # for a direction: the headings of curves that have led to known saddles


class Trial(NamedTuple):
    """From a species over the barrier of a bond change."""

    x: Doubles
    change: BondChange
    afresh: bool = False  # from a random conformer or arrangement
    bias: float = 0.0  # towards the heavy atoms' bonds first or, where all bonds are alike, towards breaking
    from_far_side: bool = False  # the product is built and relaxed, and the change is undone from there


class Turn(NamedTuple):
    """From a minimum over the barrier of a torsion, an inversion or a ring's pucker."""

    start: Snapshot | Doubles
    atoms: tuple[int, int, int, int]  # of the dihedral angle that is driven
    sense: int


class Approach(NamedTuple):
    """From a minimum over the first barrier on the way to another geometry."""

    x: Doubles
    goal: Doubles
    turn: int = 0  # after the first, the atoms that set out are drawn at random


class Interpolation(NamedTuple):
    """From the top of a geodesic between two geometries to a saddle."""

    x: Doubles
    other: Doubles


class Guess(NamedTuple):
    """From a geometry to the saddle beside it."""

    x: Doubles
    hessian: Doubles | None = None  # of a cheaper surface
    turn: int = 0  # after a failure, it sets out a little aside, and then with a measured Hessian
    is_patient: bool = True  # else it is one of many, and is given up as soon as a trial would be


class IndexCheck(NamedTuple):
    """Measures the lowest modes of what seems to be a saddle."""

    start: Snapshot
    persists: bool  # from a higher index, it goes on down to a saddle of index 1


class Revisit(NamedTuple):
    """Makes the state at a stored point again, for a run that resumes."""

    x: Doubles
    is_saddle: bool
    hessian: Doubles | None = None


class Descent(NamedTuple):
    """From a saddle down one side."""

    start: Snapshot
    mode: Doubles


class Columns(NamedTuple):
    """Measures the Hessian's products with these directions."""

    start: Snapshot
    directions: Doubles


Work = Relaxation | Push | Trial | Turn | Approach | Interpolation | Guess | IndexCheck | Revisit | Descent | Columns


class ForceTask(NamedTuple):
    """One piece of work, with the calls that it may spend."""

    work: Work
    seed: tuple[int, ...]
    calls: float  # the most that it may take
    discoveries: np.ndarray  # records that the master has learnt of
    ceiling: float = math.inf  # of the energy on the way
    top: float = math.inf  # no higher saddle is wanted
    is_exact: bool = True  # else a point is converged only as far as its force and its energy need


class Outcome(NamedTuple):
    """Where a piece of work has led."""

    ending: str | None  # None if it was cut off
    point: np.ndarray | None = None  # one record
    state: Snapshot | None = None  # there, if the point was new to the worker
    vectors: Doubles | None = None  # a curve's heading, a saddle's unstable mode, or the measured products
    hessian: Doubles | None = None  # the estimate at a saddle
    frames: Doubles | None = None  # (k, 3 × atoms) of a descent


class ForceResult(NamedTuple):
    """A task's outcome and its cost."""

    outcome: Outcome
    profile: list[tuple[float, Doubles]]  # energies and geometries along a driven trajectory or a relaxation
    calls: int
    failures: int
    seconds: float
