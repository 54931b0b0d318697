import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group
from support import rows_of

import nh_mpi
from nh_mpi.spaces.cluster.space import cluster_space
from nh_mpi.spaces.space import act

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(3, 5))
def test_lattice_images_are_one_point_and_near_ones_are_not(seed, side):
    space, random = nh_mpi.phi4(side)._model.space, np.random.default_rng(seed)
    x = random.normal(size=space.n)
    images = act(space.group, x) + random.uniform(-1e-10, 1e-10, space.group.shape)
    assert rows_of(space, [*images, x + 1e-6 * np.eye(space.n)[0]]) == [0] * len(images) + [1]


@given(seeds, st.integers(3, 14), st.sampled_from([(1, 1, 1), (1, 1, 0), (1, 0, 0), (1, 1e-4, 0)]))
def test_moved_mirrored_and_permuted_clusters_are_one_point(seed, atoms, shape):
    random = np.random.default_rng(seed)
    x = random.normal(size=(atoms, 3)) * shape
    images = [random.permutation(x) @ ortho_group.rvs(3, random_state=random) + random.normal(size=3) for _ in range(8)]
    points = np.reshape([x, *images, x * (1 + 1e-5)], (10, -1))
    assert rows_of(cluster_space((0,) * atoms, 1.0), points) == [0] * 9 + [1]


def test_clusters_with_the_same_distances_are_told_apart():
    line = np.array([[0, 1, 4, 10, 12, 17], [0, 1, 8, 11, 13, 17]], float)
    assert rows_of(cluster_space((0,) * 6, 1.0), np.kron(line, [1, 0, 0])) == [0, 1]


def test_unlike_atoms_do_not_permute():
    x = np.random.default_rng(0).normal(size=(3, 3))
    assert rows_of(cluster_space((0, 0, 1), 1.0), np.reshape([x, x[[1, 0, 2]], x[[2, 1, 0]]], (3, 9))) == [0, 0, 1]
