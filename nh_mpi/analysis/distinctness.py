"""Shows that rows are different points under the symmetry, given how far each true root can be from its row.

It shares no code with the catalogue, so it also checks that. All bounds have a wide margin for rounding.
"""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.problems.space import Space, act

_ROUNDING = 1e-12


def errors_of(x: Doubles, distances: Doubles, space: Space) -> Doubles:
    """From relative distances to bounds on the error of any coordinate, in units of its scale."""
    return (distances + _ROUNDING) * (1 + np.abs(x / space.scale).max(axis=1))


def invariants(x: Doubles, space: Space, symmetry: bool) -> Doubles:
    """A number for each row that is equal for all its copies, and moves by less than any coordinate's error."""
    x = x / space.scale
    if space.atoms:
        return np.array([pdist(each.reshape(-1, 3)).mean() / 4 for each in x])
    periods = space.periods / space.scale
    sizes = np.abs(x - periods * np.round(x / np.where(periods, periods, 1.0)))
    weights = np.random.default_rng(0).uniform(0.5, 1.0, space.n)
    if symmetry and space.generators:
        return sizes @ weights[(space.group >> 1).min(axis=0)] / space.n
    return np.where(periods, sizes, x) @ weights / space.n


def _cluster_profile(x: Doubles, species: tuple[int, ...]) -> Doubles:
    """The sorted distances, and the spectrum of their matrix weighted by element. Neither enlarges an error.

    The spectrum is needed: two points of LJ7, of index 1 and 3, have exactly the same distances.
    """
    distances, weights = pdist(x.reshape(-1, 3)), 1 / (1 + np.array(species))
    spectrum = np.linalg.eigvalsh(squareform(distances) * np.outer(weights, weights))
    return np.concatenate([np.sort(distances), spectrum / len(species)])


def may_coincide(x: Doubles, errors: Doubles, space: Space, symmetry: bool) -> bool:
    """For two rows of x, with bounds on the error of each coordinate."""
    if space.atoms:
        one, other = (_cluster_profile(each, space.species) for each in x)
        return bool(np.abs(one - other).max() <= 4 * errors.max(axis=1).sum())
    group, periods = space.group if symmetry else space.group[:1], space.periods
    apart = act(group, x[0]) - x[1]
    turns = periods * np.round(apart / np.where(periods, periods, 1.0))
    allowed = (errors[0][group >> 1] + errors[1]) * (1 + _ROUNDING) + _ROUNDING * np.abs(turns)
    return bool(np.all(np.abs(apart - turns) <= allowed, axis=1).any())


def suspect_pairs(keys: Doubles, errors: Doubles) -> list[tuple[int, int]]:
    """The pairs (i, j) with i < j whose invariants are not provably different."""
    order = np.argsort(keys - errors)
    low, high = (keys - errors)[order], (keys + errors)[order]
    ends = np.searchsorted(low, high, side="right")
    return [
        (min(order[k], other), max(order[k], other))
        for k in np.flatnonzero(ends > np.arange(len(keys)) + 1)
        for other in order[k + 1 : ends[k]]
    ]
