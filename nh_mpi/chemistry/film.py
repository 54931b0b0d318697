"""The descents along a route, turned and numbered so that they play as one film."""

import itertools

import numpy as np

from nh_mpi.atoms.elements import Elements
from nh_mpi.atoms.geodesic import geodesic, laid_on
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.chemistry.lining_up import rotatable_bonds, turned
from nh_mpi.chemistry.mapping import least_motion
from nh_mpi.compiled.arrays import Doubles, Ints

_LONGEST_JUMP = 0.12  # Å, of any atom from one frame to the next
_MOST_NUMBERINGS = 24
_NEAR = 0.5  # Å; ends this close are joined by a straight line


def _renumbered(frames: Doubles, atoms: Ints) -> Doubles:
    return frames.reshape(len(frames), -1, 3)[:, atoms].reshape(frames.shape)


def fitted(elements: Elements, frames: Doubles, reference: Doubles, may_mirror: bool) -> Doubles | None:
    """The frames, so that the first is as near to the reference as it can be. None if they are of two species."""
    here, found = BondGraph(elements, reference), []
    for images in (frames, -frames) if may_mirror else (frames,):
        there = BondGraph(elements, images[0])
        mappings = (each for each in here.isomorphisms(there) if 1 in here.hands_under(there, each))
        for mapping in itertools.islice(mappings, _MOST_NUMBERINGS):
            moved = laid_on(elements, _renumbered(images, least_motion(here, there, mapping).atoms), reference)
            found.append(moved)
    return min(found, key=lambda each: np.sum((each[0] - reference) ** 2), default=None)


def bridge(elements: Elements, x: Doubles, other: Doubles) -> Doubles:
    """Frames from x to another conformer: its bonds are turned first, and a geodesic does the rest."""
    if np.abs(x - other).max() < _NEAR:
        return np.array([x])
    here, there, frames = BondGraph(elements, x), BondGraph(elements, other), [x]
    rotors = []
    for (b, c), side in rotatable_bonds(here):
        a, d = (next(k for k in here.neighbours[p] if k != q) for p, q in ((b, c), (c, b)))
        angle = (there.torsions(np.array([(a, b, c, d)])) - here.torsions(np.array([(a, b, c, d)])))[0]
        rotors.append(((b, c), side, ((angle + np.pi) % (2 * np.pi) - np.pi) * (1 if side[c] else -1)))
    count = int(np.ceil(max((abs(angle) for *_, angle in rotors), default=0.0) / 0.15))
    for _ in range(count):
        x = frames[-1]
        for bond, side, angle in rotors:
            x = turned(here, x, bond, side, angle / count)
        frames.append(laid_on(elements, x, frames[-1]))
    return np.concatenate([frames, geodesic(elements, frames[-1], other, 13, np.random.default_rng(0))[1:]])


def continued(elements: Elements, film: Doubles, frames: Doubles) -> Doubles:
    """The film, a bridge, and the frames, which are numbered as the film is."""
    between = bridge(elements, film[-1], frames[0])
    return np.concatenate([film, between[1:], laid_on(elements, frames, between[-1])])


def smoothed(frames: Doubles) -> tuple[Doubles, Ints]:
    """With frames put in where an atom would jump. Also the places of the given ones."""
    jumps = np.linalg.norm(np.diff(frames, axis=0).reshape(len(frames) - 1, -1, 3), axis=2).max(axis=1)
    counts = np.maximum(np.ceil(jumps / _LONGEST_JUMP).astype(int), 1)
    parts = [
        np.linspace(*pair, count, endpoint=False)
        for pair, count in zip(itertools.pairwise(frames), counts, strict=True)
    ]
    return np.concatenate([*parts, frames[-1:]]), np.append(0, np.cumsum(counts))
