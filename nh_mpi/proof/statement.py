"""What a proof is about: formulas, a box, and the symmetries that it may use."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Doubles, Shorts
from nh_mpi.compiled.vectors import EPSILON
from nh_mpi.errors import InputError
from nh_mpi.formulas.machine_code import tape_of
from nh_mpi.formulas.tape import Tape
from nh_mpi.models.phi4 import potential_tree
from nh_mpi.proof.lowering import require_plain_exponents
from nh_mpi.proof.symmetry import shown_generators
from nh_mpi.spaces.box.ranges import MAX_DENSE_VARIABLES
from nh_mpi.spaces.space import Space
from nh_mpi.storage.layout import ProblemRecord

_RANGE_ROUNDING = 16 * EPSILON  # an end may have been typed as a formula


@dataclass(frozen=True)
class Statement:
    tape: Tape
    potential: bool
    box: Doubles  # the lower and the upper ends, a little beyond the ranges
    group: Shorts  # that has been shown to hold
    floor: Doubles  # a size below which a coordinate may be zero


def require_provable(identity: dict[str, Any], space: Space, names: Sequence[str], title: str) -> None:
    if "samples" in identity:
        remedy = "write it as a problem file" if space.relative else "use certify to check its points"
        raise InputError(f"{title} is Python code, which a proof cannot look into: {remedy}")
    if "variables" not in identity and identity.get("model") != "phi4":
        raise InputError(f"{title} is a cluster, whose atoms have no ranges to prove over: certify proves each point")
    if space.n > MAX_DENSE_VARIABLES:
        raise InputError(f"a proof allows up to {MAX_DENSE_VARIABLES} variables, and {title} has {space.n:,}")
    for name, low, high in zip(names, space.lower, space.upper, strict=True):
        if high - low == math.inf:
            raise InputError(
                f"a proof needs a range for {name}: give it two finite ends in a problem file's [variables]"
            )


def statement_of(subject: ProblemRecord) -> Statement:
    identity, space, names, potential = subject.identity, subject.space, list(subject.names), subject.potential
    require_provable(identity, space, names, subject.title)
    if "model" in identity:
        trees = [potential_tree(identity["parameters"], names)]
    else:
        trees = identity["potential" if potential else "equations"]
    group = dataclasses.replace(space, generators=shown_generators(trees, names, potential, space)).group
    ends = np.array([space.lower, space.upper])
    box = ends + [[-_RANGE_ROUNDING], [_RANGE_ROUNDING]] * np.abs(ends)
    require_plain_exponents(tape := tape_of(trees, names, potential))
    return Statement(
        tape,
        potential,
        box.ravel(),
        group,
        1e-3 * np.minimum(space.scale, ends[1] - ends[0]),
    )
