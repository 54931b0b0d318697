"""Of all copies of a structure under its space's symmetry, one that is near another structure.

Like atoms are paired by an assignment, and a free cluster is then turned to fit, over and over from many orientations.
That need not give the very nearest copy.
"""

import numpy as np
import scipy

from nh_mpi.atoms.geodesic import best_rotation
from nh_mpi.compiled.arrays import Doubles, Ints
from nh_mpi.spaces.cell.operations import parts
from nh_mpi.spaces.cell.space import Cell, nearest_images
from nh_mpi.spaces.cluster.space import Cluster
from nh_mpi.spaces.space import Space

TELLING_ATOMS = 16  # so many are enough to judge a first guess
_UNLIKE = 1e6  # Å², for a pair that may not be swapped
_ANCHORINGS, _RANDOM_ORIENTATIONS = 40, 200  # first guesses for each pair of anchors, and for structures far apart
_FITTED, _ROUNDS = (3, 12), (3, 6)  # for structures that are alike, and for any


def _frames(along: Doubles, across: Doubles) -> Doubles:
    """(k, 3, 3), orthonormal by columns and right-handed."""
    given = np.stack([along, across], axis=-1)
    frames = np.linalg.qr(given)[0]
    frames *= np.copysign(1, np.einsum("kij,kij->kj", frames, given))[:, None]
    return np.dstack([frames, np.cross(frames[:, :, 0], frames[:, :, 1])])


def _anchored_rotations(a: Doubles, b: Doubles, costs: Doubles) -> Doubles:
    """Those that take two outer atoms of a to two of b which lie alike."""
    radii, others, rotations = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1), []
    sides = np.linalg.norm(b[:, None] - b, axis=2) + np.diag(np.full(len(b), _UNLIKE))
    for first in np.argsort(radii)[[-1, len(a) // 2]]:  # one of the two may be an atom that moves
        second = np.linalg.norm(np.cross(a, a[first]), axis=1).argmax()
        one, two = (np.abs(others - radii[k]) + costs[k] for k in (first, second))
        misfit = one[:, None] + two + np.abs(sides - np.linalg.norm(a[first] - a[second]))
        p, q = np.unravel_index(np.argsort(misfit, axis=None)[:_ANCHORINGS], misfit.shape)
        frames = _frames(np.vstack([a[first], b[p]]), np.vstack([a[second], b[q]]))
        rotations.append(frames[0] @ frames[1:].transpose(0, 2, 1))
    return np.concatenate(rotations)


def _orientations(space: Cluster, a: Doubles, b: Doubles, costs: Doubles, are_alike: bool) -> Doubles:
    """(k, atoms, 3). The first keeps the numbering."""
    guesses, random = [], np.zeros((0, 3, 3))
    if not are_alike:
        from scipy.spatial.transform import Rotation  # slow to load

        random = Rotation.from_quat(np.random.default_rng(0).normal(size=(_RANDOM_ORIENTATIONS, 4))).as_matrix()
    for hand in (a, -a) if space.mirrors else (a,):
        guesses.append(hand @ np.vstack([[best_rotation(hand, b)], _anchored_rotations(hand, b, costs), random]))
    return np.concatenate(guesses)


def _images(space: Cell, a: Doubles, b: Doubles) -> Doubles:
    """Likewise, each slid towards b as far as the cell allows."""
    (rotations, shifts), sliding = parts(np.array(space.operations)), space.motions.shifts
    images = a @ rotations.transpose(0, 2, 1) + shifts[:, None]
    apart = nearest_images(images - b, np.reshape(space.axes, (-1, 3)))
    return images - apart.mean(axis=1, keepdims=True) @ sliding.T @ sliding


def nearest_copy(
    space: Space, x: Doubles, reference: Doubles, telling: Ints | None = None, are_alike: bool = False
) -> Doubles:
    """x in the numbering and the frame of the reference. Both hold the fixed atoms too.

    The `telling` free atoms judge the first guesses. It is far quicker if the two `are_alike` but for a few atoms.
    """
    assert isinstance(space, Cluster | Cell)
    free = np.sort(space.free) if isinstance(space, Cell) else np.arange(len(space.species))
    axes = np.reshape(space.axes if isinstance(space, Cell) else (), (-1, 3))
    a, b, species = x.reshape(-1, 3)[free], reference.reshape(-1, 3)[free], np.take(space.species, free)
    costs, everyone = _UNLIKE * (species[:, None] != species), np.arange(len(free))
    if isinstance(space, Cluster):
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    guesses = _images(space, a, b) if isinstance(space, Cell) else _orientations(space, a, b, costs, are_alike)

    def squares(places: Doubles, atoms: Ints) -> Doubles:
        """(..., atoms of b, places)"""
        if len(axes):
            apart = nearest_images(places[..., None, :, :] - b[atoms, None], axes)
            return np.einsum("...k,...k", apart, apart) + costs[atoms]
        own = np.sum(places**2, axis=-1)[..., None, :] - 2 * b[atoms] @ places.swapaxes(-1, -2)
        return own + np.sum(b[atoms] ** 2, axis=1)[:, None] + costs[atoms]

    def moves(places: Doubles) -> Doubles:
        for _ in range(_ROUNDS[not are_alike] if isinstance(space, Cluster) else 1):
            places = places[scipy.optimize.linear_sum_assignment(squares(places, everyone))[1]]
            places = places @ best_rotation(places, b) if isinstance(space, Cluster) else places
        return nearest_images(places - b, axes)

    if telling is None:
        telling = np.searchsorted(free, space.free[:TELLING_ATOMS]) if isinstance(space, Cell) else everyone
    batches = np.array_split(guesses, 1 + len(guesses) * len(telling) * len(free) // 1_000_000)
    misfits = np.concatenate([squares(each, telling).min(axis=2).sum(axis=1) for each in batches])
    best = {0, *np.argsort(misfits, kind="stable")[: _FITTED[not are_alike]].tolist()}
    copy = reference.reshape(-1, 3).copy()
    copy[free] += min((moves(guesses[k]) for k in sorted(best)), key=lambda each: np.sum(each**2))
    return copy.ravel()
