"""Differentiates formulas with SymPy, and writes the results as one tape in which equal subexpressions are shared."""

import functools
import operator
from typing import Any

import sympy

from nh_mpi.errors import InputError
from nh_mpi.problems.formulas import FUNCTIONS, Tree
from nh_mpi.problems.parameters import refuse_unknown
from nh_mpi.problems.tape import Tape

MAX_DERIVATIVE_SIZE = 400_000  # operations, before sharing
MAX_NUMBER_BITS = 4096
MAX_EXPONENT = 10_000


class _Sign(sympy.Function):
    """SymPy's own sign and Abs allow for complex arguments, which clutters their derivatives."""

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class _Abs(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Any:
        return _Sign(self.args[0])


def _power(base: Any, exponent: Any) -> Any:
    """SymPy works out powers of numbers exactly, so 9^9^9 has to be stopped before it gets there."""
    if exponent.is_Rational:
        bits = max((max(abs(each.p), each.q).bit_length() for each in base.atoms(sympy.Rational)), default=0)
        spreads = base.is_number or (base.is_Mul and any(factor.is_number and abs(factor) != 1 for factor in base.args))
        if abs(exponent) > MAX_EXPONENT or (spreads and bits * abs(exponent) > MAX_NUMBER_BITS):
            raise InputError("a power in the formula is too large")
        if base.is_Rational and exponent.q > 12:  # taking such a root exactly can take for ever
            return _Power(base, exponent)
    return base**exponent


class _Power(sympy.Function):
    """A constant that SymPy leaves alone."""


class _Exp(sympy.Function):
    """SymPy would turn exp(k log x) into x^k, whatever the size of k and the sign of x."""

    def fdiff(self, argindex: int = 1) -> Any:
        return self


_BUILDERS: dict[str, Any] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "minus": operator.neg,
    "inverse": lambda a: 1 / a,
    "power": _power,
    "pi": lambda: sympy.pi,
    "exp": _Exp,
    "abs": _Abs,
    "sign": _Sign,
    "log10": lambda a: sympy.log(a) / sympy.log(10),
    "log2": lambda a: sympy.log(a) / sympy.log(2),
    "min": lambda a, b: (a + b - _Abs(a - b)) / 2,
    "max": lambda a, b: (a + b + _Abs(a - b)) / 2,
}
_AS_RATIOS = {"cot": ("cos", "sin"), "sec": (None, "cos"), "csc": (None, "sin"), "coth": ("cosh", "sinh")}


def _expression(tree: Tree, symbols: dict[str, Any]) -> Any:
    if tree[0] == "name":
        return symbols[tree[1]]
    if tree[0] == "number":
        return sympy.Rational(*map(int, tree[1].split("/")))
    if tree[0] not in _BUILDERS:  # the tree may come from a result file
        refuse_unknown("function", [tree[0]], FUNCTIONS)
    build = _BUILDERS.get(tree[0]) or getattr(sympy, tree[0])
    return build(*(_expression(branch, symbols) for branch in tree[1:]))


def _require_small(expressions: list[Any]) -> None:
    """Estimates the size of all first derivatives before any is taken."""

    @functools.cache
    def measure(node: Any) -> tuple[int, int, frozenset[Any]]:
        if not node.args:
            return 1, int(node.is_Symbol), frozenset(node.free_symbols)
        parts = [measure(each) for each in node.args]
        size = 1 + sum(part[0] for part in parts)
        copies = 0 if node.is_Add else sum(len(part[2]) for part in parts)
        return size, sum(part[1] for part in parts) + copies * size, frozenset().union(*(part[2] for part in parts))

    if sum(measure(each)[1] for each in expressions) > MAX_DERIVATIVE_SIZE:
        raise InputError(
            f"the derivatives would have more than {MAX_DERIVATIVE_SIZE:,} operations; use a Python function"
        )


def _partials(expression: Any, symbols: list[Any]) -> list[Any]:
    """Differentiates term by term, and each term only by the variables that it has."""
    terms: dict[Any, list[Any]] = {symbol: [] for symbol in symbols}
    for term in sympy.Add.make_args(expression):
        for symbol in term.free_symbols & terms.keys():
            terms[symbol].append(term.diff(symbol))
    return [sympy.Add(*terms[symbol]) for symbol in symbols]


class _Recorder:
    def __init__(self, symbols: list[Any]) -> None:
        self.steps: dict[tuple[Any, ...], int] = {}
        self.known: dict[Any, int] = {symbol: self.step("variable", k) for k, symbol in enumerate(symbols)}

    def step(self, *operation: Any) -> int:
        return self.steps.setdefault(operation, len(self.steps))

    def record(self, node: Any) -> int:
        if node not in self.known:
            self.known[node] = self._new(node)
        return self.known[node]

    def _chain(self, operation: str, nodes: list[Any]) -> int:
        """In the order of recording, so that equal beginnings are shared, and with any number last."""
        places = sorted((node.is_number, self.record(node)) for node in nodes) or [(True, self.record(sympy.S.One))]
        return functools.reduce(lambda a, b: self.step(operation, a, b), [place for _, place in places])

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        half = self._whole_power(base, exponent // 2)
        square = self.step("multiply", half, half)
        return self.step("multiply", square, base) if exponent % 2 else square

    def _new(self, node: Any) -> int:
        name = type(node).__name__.lstrip("_").lower()
        if node.is_Rational:
            if max(abs(node.p), node.q).bit_length() > 4 * MAX_NUMBER_BITS or abs(node) > 1.7e308:
                raise InputError("a number in the formula is beyond the range of double precision")
            return self.step("number", str(node))
        if node is sympy.pi:
            return self.step("pi")
        if node is sympy.E:
            return self.step("exp", self.record(sympy.S.One))
        if node.is_Add:
            return self._chain("add", node.args)
        if node.is_Mul:
            return self._chain("multiply", node.args)
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
            base = self.record(node.base) if node.exp.q == 1 else self.step("sqrt", self.record(node.base))
            return self._whole_power(self.step("inverse", base) if node.exp < 0 else base, abs(node.exp.p))
        if name in _AS_RATIOS:
            above, below = (self.step(each, self.record(node.args[0])) if each else None for each in _AS_RATIOS[name])
            return (
                self.step("inverse", below)
                if above is None
                else self.step("multiply", above, self.step("inverse", below))
            )
        if not node.args or name == "accumulationbounds":
            raise InputError(
                "the formula has no real value: it divides by zero, or has a root or logarithm out of range"
            )
        return self.step("pow" if name == "power" else name, *map(self.record, node.args))


def differentiate(trees: list[Tree], names: list[str], potential: bool) -> Tape:
    """`trees` holds the equations, or the one potential."""
    symbols = [sympy.Symbol(f"x{k}") for k in range(len(names))]
    equations = given = [_expression(tree, dict(zip(names, symbols, strict=True))) for tree in trees]
    recorder = _Recorder(symbols)
    energy = recorder.record(given[0] if potential else sympy.S.Zero)
    if potential:
        _require_small(given)
        equations = _partials(given[0], symbols)
    _require_small(equations)
    values = [recorder.record(each) for each in equations]
    value_steps = len(recorder.steps)
    slopes = [
        (row, column, recorder.record(slope))
        for row, equation in enumerate(equations)
        for column, slope in enumerate(_partials(equation, symbols[row if potential else 0 :]), row if potential else 0)
        if slope != 0
    ]
    return Tape(list(recorder.steps), value_steps, energy, values, slopes)
