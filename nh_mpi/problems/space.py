"""Where a problem's points live, and which of them count as the same."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Shorts
from nh_mpi.errors import InputError

MAX_GROUP_ORDER = 50_000


@dataclass(frozen=True)
class Space:
    """A box with a finite group of signed permutations or, if `species` is given, a free cluster of atoms.

    The search works in the coordinates x / scale. Scales are powers of two, so that nothing is rounded.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    scale: tuple[float, ...]
    periodic: tuple[int, ...] = ()  # these variables have their range as their period
    # A generator maps x to y with y[i] = x[k // 2] for even k = generator[i], and its negative for odd k.
    generators: tuple[tuple[int, ...], ...] = ()
    species: tuple[int, ...] = ()  # atoms of equal number may be exchanged
    bond: float = 0.0  # a typical distance between neighbouring atoms
    # A user's box. The scales are only guesses there, so each coordinate is judged by its own size and rounding error.
    relative: bool = False

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def atoms(self) -> int:
        return len(self.species)

    @property
    def periods(self) -> Doubles:
        """Zero for a variable that is not periodic."""
        return np.array([self.upper[i] - self.lower[i] if i in self.periodic else 0.0 for i in range(self.n)])

    @property
    def spans(self) -> Doubles:
        """Lengths that are not short beside the ranges."""
        widths = np.subtract(self.upper, self.lower)
        return np.maximum(self.scale, np.where(np.isfinite(widths), widths / 8, 0.0))

    @functools.cached_property
    def group(self) -> Shorts:
        """(order, n): all elements, written like the generators, with the identity first."""
        generators = [np.array(each, np.uint16) for each in self.generators]
        elements = [2 * np.arange(self.n, dtype=np.uint16)]
        seen = {elements[0].tobytes()}
        for element in elements:
            for generator in generators:
                product = element[generator >> 1] ^ (generator & 1)
                if product.tobytes() not in seen:
                    seen.add(product.tobytes())
                    elements.append(product)
            if len(elements) > MAX_GROUP_ORDER:
                raise InputError(f"the symmetries generate more than {MAX_GROUP_ORDER:,} elements; declare fewer")
        return np.array(elements)

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if name != "relative"}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Space":
        fields = {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
        fields["generators"] = tuple(map(tuple, fields["generators"]))
        return cls(**fields)


def power_of_two(values: Any) -> Doubles:
    return np.exp2(np.round(np.log2(values)))


def act(elements: Any, x: Doubles) -> Doubles:
    """The images of x under one signed permutation or an array of them."""
    elements = np.asarray(elements)
    return np.where(elements & 1, -1.0, 1.0) * x[elements >> 1]


def cluster_space(species: tuple[int, ...], bond: float) -> Space:
    n = 3 * len(species)
    return Space((-np.inf,) * n, (np.inf,) * n, (float(power_of_two(bond)),) * n, species=species, bond=bond)
