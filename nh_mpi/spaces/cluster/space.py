"""A cluster as Python code sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.spaces.space import Space, power_of_two

LINEAR = 1e-7  # a cluster whose atoms lie this close to a line has five zero modes


def _distances(x: Doubles) -> Doubles:
    return np.linalg.norm(x.reshape(-1, 1, 3) - x.reshape(-1, 3), axis=2)


@dataclass(frozen=True)
class Cluster(Space):
    species: tuple[int, ...] = ()  # atoms of equal number may be exchanged
    bond: float = 0.0  # a typical distance between neighbouring atoms

    finite_copies, can_list_copies, leaving, has_symmetry = False, False, "dissociated", True

    @property
    def highest_index(self) -> int:
        return max(self.n - 5, 1)

    def coordinate_names(self, names: tuple[str, ...]) -> list[str]:
        return [f"{axis}{i}" for i in range(len(self.species)) for axis in "xyz"]

    def rigid_motions(self, x: Any) -> list[list[Any]]:
        atoms = zip(x[0::3], x[1::3], x[2::3], strict=True)
        return [row for a, b, c in atoms for row in ([1, 0, 0, 0, c, -b], [0, 1, 0, -c, 0, a], [0, 0, 1, b, -a, 0])]

    def lacks_motion(self, x: Doubles) -> bool:
        sizes = np.linalg.svd(x.reshape(-1, 3) - x.reshape(-1, 3).mean(axis=0), compute_uv=False)
        return bool(sizes[1] < LINEAR * sizes[0])

    def geometry(self, symmetry: bool, framed: bool = False) -> Any:
        from nh_mpi.spaces.cluster.geometry import cluster_geometry

        return cluster_geometry(self, self.species, self.bond, LINEAR)

    def samplers(self) -> list[Any]:
        from nh_mpi.spaces.cluster import sampling

        return [sampling]

    def hoppers(self) -> list[Any]:
        from nh_mpi.spaces.cluster import hopping, seeding

        return [hopping, seeding]

    def reports_continuum(self, x: Doubles) -> bool:
        """Only loose atoms or fragments give a cluster further zero modes over a distance."""
        return False

    def invariants(self, x: Doubles, symmetry: bool) -> Doubles:
        return np.array([_distances(each).mean() / 4 for each in x / self.scale])

    def _profile(self, x: Doubles) -> Doubles:
        """The sorted distances, and the spectrum of their matrix weighted by element. Neither enlarges an error.

        The spectrum is needed: two points of LJ7, of index 1 and 3, have exactly the same distances.
        """
        distances, weights = _distances(x), 1 / (1 + np.array(self.species))
        spectrum = np.linalg.eigvalsh(distances * np.outer(weights, weights))
        return np.concatenate([np.sort(distances, axis=None), spectrum / len(self.species)])

    def may_coincide(self, x: Doubles, errors: Doubles, symmetry: bool) -> bool:
        return bool(np.abs(self._profile(x[0]) - self._profile(x[1])).max() <= 4 * errors.max(axis=1).sum())


def cluster_space(species: tuple[int, ...], bond: float) -> Cluster:
    n = 3 * len(species)
    return Cluster((-np.inf,) * n, (np.inf,) * n, (float(power_of_two(bond)),) * n, species=species, bond=bond)
