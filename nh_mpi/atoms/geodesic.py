"""A path between two geometries that costs no call: the shortest, in a metric of scaled distances between atoms.

The metric is that of Zhu, Thompson and Martínez's geodesic interpolation.
"""

import numpy as np
import scipy

from nh_mpi.atoms.elements import Elements
from nh_mpi.compiled.arrays import Doubles

_DECAY, _TAIL = 1.7, 0.01
_REACH = 4.5  # Å; a pair that is never nearer along the straight path is left out
_CARTESIAN = 1e-3  # 1/Å², which keeps distant atoms from drifting
_JITTER = 0.15  # Å; on the straight path, atoms may pass through each other


def best_rotation(moving: Doubles, fixed: Doubles) -> Doubles:
    """Kabsch's: `moving @ rotation` lies on `fixed`. Both are (atoms, 3) and centred."""
    left, _, right = np.linalg.svd(moving.T @ fixed)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def laid_on(elements: Elements, frames: Doubles, reference: Doubles) -> Doubles:
    """One geometry, or several as one body, turned and shifted so that the first lies on the reference.

    Where they cannot turn, each atom is at its nearest image.
    """
    places, others = frames.reshape(-1, len(elements), 3), reference.reshape(-1, 3)
    if len(elements.axes) or not elements.is_free.all():
        return (places - places[0] + others + elements.nearest(places[0] - others)).reshape(frames.shape)
    places, centre = places - places[0].mean(axis=0), others.mean(axis=0)
    return (places @ best_rotation(places[0], others - centre) + centre).reshape(frames.shape)


def geodesic(elements: Elements, start: Doubles, end: Doubles, count: int, random: np.random.Generator) -> Doubles:
    """(count, 3 × atoms), from the start to the end as it is laid on the start."""
    path = np.linspace(start, laid_on(elements, end, start), count).reshape(count, -1, 3)
    nearest = np.min([elements.distances(each) for each in path], axis=0)
    i, j = np.nonzero(np.triu(nearest < _REACH) & (elements.is_free[:, None] | elements.is_free))
    incidence = scipy.sparse.csr_array(
        (np.repeat([1.0, -1.0], len(i)), (np.append(i, j), np.tile(np.arange(len(i)), 2))), (len(elements), len(i))
    )
    lengths, free = elements.lengths[i, j], elements.is_free

    def squared_length(inner: Doubles) -> tuple[float, Doubles]:
        """With a midpoint in each segment, so that no jump over a clash goes unseen."""
        path[1:-1, free] = inner.reshape(count - 2, -1, 3)
        fine = np.repeat(path, 2, axis=0)
        fine = (fine[1:] + fine[:-1]) / 2
        vectors = elements.nearest(fine[:, i] - fine[:, j])
        distances = np.linalg.norm(vectors, axis=2)
        near, far = np.exp(_DECAY * (1 - distances / lengths)), _TAIL * lengths / distances
        steps, shifts = np.diff(near + far, axis=0), np.diff(fine, axis=0)
        pull = -2 * np.diff(steps, axis=0, prepend=0, append=0) * (-_DECAY * near / lengths - far / distances)
        by_pair = ((pull / distances)[:, :, None] * vectors).transpose(1, 0, 2).reshape(len(i), -1)
        gradient = (incidence @ by_pair).reshape(len(elements), -1, 3).transpose(1, 0, 2)
        gradient -= 2 * _CARTESIAN * np.diff(shifts, axis=0, prepend=0, append=0)
        gradient = gradient[2:-2:2] + (gradient[1:-2:2] + gradient[3:-1:2]) / 2
        return float(np.sum(steps**2) + _CARTESIAN * np.sum(shifts**2)), gradient[:, free].ravel()

    guess = path[1:-1, free] + random.normal(0, _JITTER, path[1:-1, free].shape)
    found = scipy.optimize.minimize(
        squared_length, guess.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 300}
    )
    squared_length(found.x)
    return path.reshape(count, -1)
