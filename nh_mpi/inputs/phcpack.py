"""PHCpack's format: a count, polynomials that each end in a semicolon, and then any text."""

import re
from pathlib import Path

from nh_mpi.errors import InputError
from nh_mpi.formulas.parsing import MAX_CHARACTERS, Tree, names_in, parse
from nh_mpi.models.contract import Model
from nh_mpi.models.from_formulas import formula_model
from nh_mpi.spaces.box.ranges import MAX_DENSE_VARIABLES, box_space
from nh_mpi.text import labels

_HEADER = re.compile(r"\s*([0-9]{1,9})(?:[^\S\n]+([0-9]{1,9}))?[^\S\n]*\n")
_IMAGINARY = {"i", "I"}
_ZERO = ["number", "0"]


def _without_imaginary_zeros(tree: Tree) -> Tree:
    """Other programs write every coefficient as complex: (1.0 + 0.0*i)."""
    if tree[0] in ("name", "number"):
        return tree
    branches = [_without_imaginary_zeros(each) for each in tree[1:]]
    if tree[0] == "product" and (_ZERO in branches or ["minus", _ZERO] in branches):
        branches = [each for each in branches if not (each[0] == "name" and each[1] in _IMAGINARY)]
    return [tree[0], *branches]


def is_phcpack(text: str) -> bool:
    return bool(_HEADER.match(text))


def read_phcpack(text: str, path: Path) -> Model:
    header = _HEADER.match(text)
    assert header
    count, place, trees = int(header[1]), header.end(), []
    if not 1 <= count <= MAX_DENSE_VARIABLES:
        raise InputError(f"{path}: the first line must give from 1 to {MAX_DENSE_VARIABLES} polynomials, not {count:,}")
    for number in range(1, count + 1):
        end = text.find(";", place, MAX_CHARACTERS)
        if end < 0 and len(text) > MAX_CHARACTERS:
            raise InputError(f"{path}: polynomial {number} has no ; within the limit of {MAX_CHARACTERS:,} characters")
        if end < 0:
            raise InputError(f"{path}: the first line promises {count} polynomials, but only {number - 1} end in ;")
        trees.append(_without_imaginary_zeros(parse(text, str(path), None, span=(place, end))))
        if _IMAGINARY & set(names_in(trees[-1])):
            raise InputError(f"{path}: polynomial {number} has a complex coefficient; nh_mpi solves real systems only")
        place = end + 1
    names = names_in(["sum", *trees])
    if len(names) != count or int(header[2] or count) != count:
        variables = len(names) if len(names) != count else header[2]
        raise InputError(f"{path}: the system is not square: {count} polynomials in {variables} variables")
    return formula_model(trees, names, box_space(names, [(None, None)] * count), False, **labels(path.stem, {}))
