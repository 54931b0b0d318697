"""How kernels draw a point of any space, or change one. A move is used only if the space has the method it needs."""

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import Interface, kernel
from nh_mpi.compiled.random import RandomStream
from nh_mpi.compiled.structs import offset
from nh_mpi.compiled.vectors import combine, copy, multiply
from nh_mpi.spaces.frames import Frame
from nh_mpi.spaces.geometry import Geometry
from nh_mpi.spaces.space import Space

SAMPLING = Interface("samplers")
UNKNOWN, STRANGER, PARENT = range(3)  # the `kinship` of a known point to the start
FIXED = 1e-5  # a symmetry that moves a point by less is one of its own
_LONGEST_CYCLE, _RETURNED = 120, 1e-4  # powers of a symmetry, and how close the last must come to the first


def add_sampling(space: Space, frame: Frame) -> None:
    for geometry in (frame.geometry, frame.records):
        SAMPLING.bind(geometry, *space.samplers())


@SAMPLING.method
def transform(geometry: Geometry, element: int, out: Doubles, vector: Doubles) -> None:
    """Applies a symmetry."""


@SAMPLING.method
def random_point(geometry: Geometry, random: RandomStream, x: Doubles) -> None:
    """Anywhere."""


@SAMPLING.method
def symmetric_point(geometry: Geometry, random: RandomStream, x: Doubles) -> bool:
    """A random point that has some symmetry, if it succeeds."""


@SAMPLING.method
def local_direction(geometry: Geometry, random: RandomStream, x: Doubles, d: Doubles) -> None:
    """Adds a push on one small part of x."""


@SAMPLING.method
def shake(geometry: Geometry, random: RandomStream, x: Doubles, out: Doubles) -> None:
    """A random displacement of every coordinate."""


@SAMPLING.method
def change_locally(geometry: Geometry, random: RandomStream, x: Doubles) -> None:
    """A large change to a small part."""


@SAMPLING.method
def keep_symmetry(geometry: Geometry, random: RandomStream, x: Doubles, vector: Doubles) -> None:
    """Projects the vector so that a move from x along it keeps a random one of x's symmetries."""


@SAMPLING.default
def symmetrise(geometry: Geometry, random: RandomStream, x: Doubles) -> bool:
    """Gives x some symmetry, if it can."""
    return False


@SAMPLING.method
def random_image(geometry: Geometry, random: RandomStream, out: Doubles, x: Doubles) -> None:
    """Under the finite group."""


@SAMPLING.method
def recombine(geometry: Geometry, random: RandomStream, x: Doubles, other: Doubles) -> None:
    """Mixes features of another point into x."""


@SAMPLING.method
def patterned_point(geometry: Geometry, random: RandomStream, x: Doubles) -> None:
    """A random point whose coordinates are alike."""


@SAMPLING.default
def choose_frame(
    geometry: Geometry, frame: Frame, random: RandomStream, known: Doubles, kinship: int, alike: bool
) -> None:
    """Perhaps after the sizes of a known point. If `alike`, the symmetries must still hold in it."""


@SAMPLING.method
def draw_decades(geometry: Geometry, frame: Frame, random: RandomStream, y: Doubles) -> None:
    """A start of any sizes, with a frame to suit it."""


@SAMPLING.method
def draw_logarithms(
    geometry: Geometry, frame: Frame, random: RandomStream, x: Doubles, known: Doubles, kinship: int
) -> None:
    """A start that spans a few decades, in the coordinates of the records."""


@SAMPLING.method
def resize(geometry: Geometry, frame: Frame, random: RandomStream, y: Doubles, known: Doubles) -> None:
    """A known point with some variables, or all, of another size or sign."""


@SAMPLING.method
def zoom(geometry: Geometry, frame: Frame, random: RandomStream, y: Doubles, known: Doubles) -> None:
    """A start right beside a known point, in a frame that resolves whatever lies as close."""


@kernel
def average(geometry: Geometry, element: int, vector: Doubles) -> None:
    """Projects the vector on the subspace that the element fixes, by averaging over its powers."""
    m, sums = geometry.m, geometry.scratch
    current, following = offset(sums, m), offset(sums, 2 * m)
    copy(m, sums, vector)
    copy(m, current, vector)
    copy(m, following, vector)
    count = 1
    while count < _LONGEST_CYCLE:
        transform(geometry, element, following, current)
        current, following = following, current
        i = 0
        while i < geometry.n and abs(current[i] - vector[i]) < _RETURNED:
            i += 1
        if i == geometry.n:
            break
        combine(m, sums, sums, 1.0, current)
        count += 1
    multiply(m, vector, 1.0 / count, sums)
