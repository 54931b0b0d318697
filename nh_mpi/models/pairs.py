"""Clusters of like atoms whose energy is a sum over pairs."""

from collections.abc import Callable
from typing import Any

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import caller, entry_point, kernel
from nh_mpi.compiled.quads import lane, load, pack, splat, store, total
from nh_mpi.compiled.routines import VALUES, Routine
from nh_mpi.compiled.structs import Struct, offset, struct_at
from nh_mpi.compiled.vectors import zeros
from nh_mpi.models.contract import Model
from nh_mpi.spaces.cluster.space import cluster_space
from nh_mpi.spaces.space import Space, power_of_two

MAX_ATOMS = 300
STIFFNESS = 64.0  # of a bond, in the search's units

# radial(data, count, r², pull, bend) returns ΣV, and fills pull = V'/r and bend = (V'' - V'/r)/r² for each pair.
_call_radial = caller(float, int, int, Doubles, Doubles, Doubles)


class _PairSum(Struct):
    atoms: int
    radial: int
    radial_data: int
    places: Doubles  # (atoms, 4)
    sums: Doubles  # (atoms, 3, 4)
    squares: Doubles  # (pairs,)
    pull: Doubles
    bend: Doubles


_pair_sum_at = struct_at(_PairSum)


@kernel
def _gradient(cluster: _PairSum, f: Doubles) -> None:
    atoms, places, sums, pull = cluster.atoms, cluster.places, cluster.sums, cluster.pull
    for i in range(atoms):
        store(sums, 4 * i, splat(0.0))
    pair = 0
    for i in range(atoms):
        here, own = load(places, 4 * i), load(sums, 4 * i)
        for j in range(i + 1, atoms):
            force = splat(pull[pair]) * (here - load(places, 4 * j))
            own += force
            store(sums, 4 * j, load(sums, 4 * j) - force)
            pair += 1
        f[3 * i], f[3 * i + 1], f[3 * i + 2] = lane(own, 0), lane(own, 1), lane(own, 2)


@kernel
def _hessian(cluster: _PairSum, hessian: Doubles, stride: int) -> None:
    """Each store spills a zero one column on: into the next block, the padding or the unread lower triangle."""
    atoms, places, sums, pull, bend = cluster.atoms, cluster.places, cluster.sums, cluster.pull, cluster.bend
    for i in range(3 * atoms):
        store(sums, 4 * i, splat(0.0))
    pair = 0
    for i in range(atoms):
        here, rows = load(places, 4 * i), offset(hessian, 3 * i * stride)
        own_x, own_y, own_z = load(sums, 12 * i), load(sums, 12 * i + 4), load(sums, 12 * i + 8)
        for j in range(i + 1, atoms):
            apart = here - load(places, 4 * j)
            along, tension = splat(-bend[pair]) * apart, splat(pull[pair])
            x = splat(lane(apart, 0)) * along - tension * pack(1.0, 0.0, 0.0, 0.0)
            y = splat(lane(apart, 1)) * along - tension * pack(0.0, 1.0, 0.0, 0.0)
            z = splat(lane(apart, 2)) * along - tension * pack(0.0, 0.0, 1.0, 0.0)
            store(rows, 3 * j, x)
            store(rows, 3 * j + stride, y)
            store(rows, 3 * j + 2 * stride, z)
            own_x, own_y, own_z = own_x - x, own_y - y, own_z - z
            store(sums, 12 * j, load(sums, 12 * j) - x)
            store(sums, 12 * j + 4, load(sums, 12 * j + 4) - y)
            store(sums, 12 * j + 8, load(sums, 12 * j + 8) - z)
            pair += 1
        for k in range(3):
            rows[3 * i + k] = lane(own_x, k)
            rows[3 * i + k + stride] = lane(own_y, k)
            rows[3 * i + k + 2 * stride] = lane(own_z, k)


@kernel
def _evaluate(data: int, x: Doubles, f: Doubles, hessian: Doubles, stride: int, want: int) -> float:
    cluster = _pair_sum_at(data)
    atoms, places, squares = cluster.atoms, cluster.places, cluster.squares
    for i in range(atoms):
        store(places, 4 * i, pack(x[3 * i], x[3 * i + 1], x[3 * i + 2], 0.0))
    pair = 0
    for i in range(atoms):
        here = load(places, 4 * i)
        for j in range(i + 1, atoms):
            apart = here - load(places, 4 * j)
            squares[pair] = total(apart * apart)
            pair += 1
    energy = _call_radial(cluster.radial, (cluster.radial_data, pair, squares, cluster.pull, cluster.bend))
    _gradient(cluster, f)
    if want != VALUES:
        _hessian(cluster, hessian, stride)
    return energy


def pair_model(atoms: int, new_radial: Callable[[], Routine], bond: float, curvature: float, **fields: Any) -> Model:
    """`bond` is where the pair energy has its minimum, and `curvature` is V'' there."""
    space, pairs = cluster_space((0,) * atoms, bond), atoms * (atoms - 1) // 2

    def new_routine(_: Space) -> Routine:
        radial = new_radial()
        cluster = _PairSum(
            atoms=atoms,
            radial=radial.address,
            radial_data=radial.data,
            places=zeros(4 * atoms),
            sums=zeros(12 * atoms),
            squares=zeros(pairs),
            pull=zeros(pairs),
            bend=zeros(pairs),
        )
        return Routine(entry_point(_evaluate), cluster.address, (cluster, radial))

    weight = float(power_of_two(STIFFNESS / curvature)) / space.scale[0]
    return Model(
        space=space,
        new_routine=new_routine,
        potential=True,
        names=("Ar",) * atoms,
        weights=(weight,) * space.n,
        **fields,
    )
