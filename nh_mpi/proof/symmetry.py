"""Which declared symmetries the formulas are shown to have, and the part of the ranges that these leave to search.

Formulas are compared in a normal form, in exact arithmetic: sums and products are sorted, and signs are drawn out.
A true symmetry may escape that. The proof then does without it, and takes longer.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from nh_mpi.compiled.arrays import Shorts
from nh_mpi.formulas.parsing import Tree
from nh_mpi.spaces.space import Space

_ODD = ("sin", "tan", "cot", "csc", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf", "sign", "inverse")
_EVEN = ("cos", "sec", "cosh", "abs")
_EVERYWHERE = ("sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "erf", "erfc", "exp", "abs", "sign", "min", "max")
_Sum = dict[tuple[int, ...], Fraction]  # of products of numbered factors


class _Normaliser:
    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}
        self.names: dict[str, _Sum] = {}
        self.restrictions: set[int] = set()  # factors that are not defined everywhere; they may have cancelled

    def factor(self, *key: Any) -> int:
        return self._numbers.setdefault(key, len(self._numbers))

    def split(self, form: _Sum) -> tuple[Fraction, tuple[int, ...]]:
        """A number, and factors that a multiple of the form would have too."""
        if len(form) <= 1:
            return next(((size, factors) for factors, size in form.items()), (Fraction(0), ()))
        lead = form[min(form)]
        return lead, (self.factor("sum", *sorted((factors, size / lead) for factors, size in form.items())),)

    def _function(self, kind: str, parts: list[_Sum]) -> _Sum:
        splits, sign = list(map(self.split, parts)), Fraction(1)
        if kind in _ODD + _EVEN and splits[0][0] < 0:
            splits, sign = [(-splits[0][0], splits[0][1])], Fraction(-1 if kind in _ODD else 1)
        factor = self.factor(kind, *(sorted(splits) if kind in ("min", "max") else splits))
        self.restrictions |= set() if kind in _EVERYWHERE else {factor}
        return {(factor,): sign}

    def form(self, tree: Tree) -> _Sum:
        kind = tree[0]
        if kind in ("name", "number"):
            return self.names[tree[1]] if kind == "name" else {(): Fraction(tree[1])} if Fraction(tree[1]) else {}
        parts, total = [self.form(branch) for branch in tree[1:]], defaultdict[tuple[int, ...], Fraction](Fraction)
        if kind == "power" and list(parts[1]) == [()] and parts[1][()].denominator == 1 and abs(parts[1][()]) <= 64:
            kind, parts = (
                "product",
                [parts[0] if parts[1][()] > 0 else self._function("inverse", parts[:1])] * abs(int(parts[1][()])),
            )
        if kind == "inverse" and list(parts[0]) == [()]:
            return {(): 1 / parts[0][()]}
        if kind in ("sum", "minus"):
            for factors, size in (term for part in parts for term in part.items()):
                total[factors] += size if kind == "sum" else -size
        elif kind != "product":
            return self._function(kind, parts)
        elif len(varying := [part for part in parts if list(part) != [()]]) == 1:
            number = math.prod(part[()] for part in parts if list(part) == [()])
            total.update({factors: number * size for factors, size in varying[0].items()})
        else:
            sizes, lists = zip(*map(self.split, parts), strict=True)
            total[tuple(sorted(factor for each in lists for factor in each))] = math.prod(sizes, start=Fraction(1))
        return {factors: size for factors, size in total.items() if size}


def shown_generators(trees: list[Tree], names: list[str], potential: bool, space: Space) -> tuple[tuple[int, ...], ...]:
    """Those that keep the ranges, the domain, and the potential or the set of equations up to factors."""
    normaliser, ends = _Normaliser(), list(zip(space.lower, space.upper, strict=True))

    def image(codes: Sequence[int]) -> tuple[set[Any], set[int]]:
        normaliser.restrictions = set()
        normaliser.names = {
            name: {(normaliser.factor("variable", code >> 1),): Fraction(-1 if code & 1 else 1)}
            for name, code in zip(names, codes, strict=True)
        }
        splits = [normaliser.split(normaliser.form(tree)) for tree in trees]
        return {(size if potential else bool(size), factors) for size, factors in splits}, normaliser.restrictions

    def keeps_ranges(codes: Sequence[int]) -> bool:
        return ends == [(-ends[code >> 1][1], -ends[code >> 1][0]) if code & 1 else ends[code >> 1] for code in codes]

    own = image(range(0, 2 * space.n, 2)) if space.generators else None
    return tuple(each for each in space.generators if keeps_ranges(each) and image(each) == own)


def cuts_of(group: Shorts) -> list[tuple[int, int]]:
    """(i, code): every point has an image in which x[i] is no less than the signed variable of that code.

    One variable is made the largest of its orbit; then another, by the elements that keep the first; and so on.
    """
    cuts = []
    for i in range(group.shape[1]):
        cuts += [(i, code) for code in np.unique(group[:, i]).tolist() if code != 2 * i]
        group = group[group[:, i] == 2 * i]
    return cuts
