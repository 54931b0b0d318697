"""Reads a formula into a tree. The text is never evaluated: only this grammar gives it any meaning.

A tree is a list: ["number", "3/10"], ["name", "x"], ["pi"], ["sum", ...], ["product", ...], ["minus", a],
["inverse", a], ["power", a, b] or [function, argument, ...].
"""

import functools
import math
import re
import unicodedata
from collections.abc import Collection
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

from nh_mpi.errors import InputError
from nh_mpi.formulas.tape import apply
from nh_mpi.text import shortened
from nh_mpi.values import refuse_unknown

Tree = list[Any]

MAX_CHARACTERS, MAX_NESTING, MAX_DIGITS = 200_000, 40, 60
_UNARY = (
    "sin cos tan cot sec csc asin acos atan sinh cosh tanh asinh acosh atanh exp log log10 log2 sqrt abs sign erf erfc"
)
FUNCTIONS = dict.fromkeys(_UNARY.split(), 1) | {"atan2": 2, "min": 2, "max": 2}
_ALIASES = {"ln": "log", "sgn": "sign"} | {
    f"arc{name[1:]}": name for name in FUNCTIONS if name[1:4] in ("sin", "cos", "tan")
}
_CONSTANTS: dict[str, Tree] = {"pi": ["pi"], "Pi": ["pi"], "PI": ["pi"], "π": ["pi"], "e": ["exp", ["number", "1"]]}

_STEPS = {"sum": "add", "product": "multiply", "minus": "negate", "power": "pow"}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TYPOGRAPHY = str.maketrans("−–—‐‑×·⋅∗÷∕", "-----****//")
_BRACKETS = str.maketrans("[]", "()")
_NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_SUBSCRIPTS = r"(?:\[ *[0-9]{1,9}(?: *, *[0-9]{1,9})* *\])*"
_TOKEN = (
    rf"(?P<space>[\s\u200b\ufeff]+)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{_RAISED}]+)|(?P<name>{_NAME}%s)|(?P<sign>\*\*|==|[-+*/^(),=[\]])|(?P<other>.)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def plain_name(name: str) -> str:
    """Look-alikes, such as the micro sign and the Greek mu, become one name."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME, text))


class _Parser:
    def __init__(self, text: str, where: str, names: Collection[str] | None, span: tuple[int, int]) -> None:
        self.text, self.where, self.names, self.depth = text, where, names, 0
        # Where every name is a variable there are no functions, so x[1] is a name. Other brackets are parentheses.
        matches = re.finditer(_TOKEN % (_SUBSCRIPTS * (names is None)), text[slice(*span)].translate(_TYPOGRAPHY))
        self.tokens = [
            _Token(kind, m[0].translate(_BRACKETS) if kind == "sign" else m[0].replace(" ", ""), span[0] + m.start())
            for m in matches
            if (kind := str(m.lastgroup)) != "space"
        ]
        self.tokens = [_Token("end", "", span[1]), *reversed(self.tokens)]

    def fail(self, token: _Token, problem: str) -> NoReturn:
        line, column = self.text.count("\n", 0, token.place) + 1, token.place - self.text.rfind("\n", 0, token.place)
        place = f"line {line}, column {column}" if "\n" in self.text.strip() else f"column {column}"
        raise InputError(f"{self.where}, {place}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token.text == "\ufffd":
            self.fail(token, "this character cannot be decoded; save the file as UTF-8")
        self.fail(token, f"expected {wanted}, but found {'the end' if token.kind == 'end' else shortened(token.text)}")

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].kind == "sign" and self.tokens[-1].text in signs else None

    def sum(self) -> Tree:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else ["minus", self.product()])
        return terms[0] if len(terms) == 1 else ["sum", *terms]

    def product(self) -> Tree:
        factors = [self.factor()]
        while sign := self.take("*", "/"):
            factors.append(self.factor() if sign == "*" else ["inverse", self.factor()])
        if self.tokens[-1].kind in ("name", "number") or self.tokens[-1].text == "(":
            self.fail(
                self.tokens[-1],
                f"an operator is missing before {shortened(self.tokens[-1].text)}; write products with *",
            )
        return factors[0] if len(factors) == 1 else ["product", *factors]

    def factor(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.tokens[-1], f"the formula is nested more than {MAX_NESTING} deep")
        if sign := self.take("+", "-"):
            tree = self.factor() if sign == "+" else ["minus", self.factor()]
        else:
            tree = self.atom()
            if self.tokens[-1].kind == "raised":
                token = self.tokens.pop()
                tree = ["power", tree, self.number(token._replace(text=plain_name(token.text).replace("−", "-")))]
            elif self.take("^", "**"):
                tree = ["power", tree, self.factor()]
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        if self.take("("):
            return self.closed(self.sum())
        if self.tokens[-1].kind not in ("number", "name"):
            self.unexpected("a number, a name or (")
        token = self.tokens.pop()
        if token.kind == "number":
            return self.number(token)
        name = plain_name(token.text)
        function = _ALIASES.get(name.lower(), name.lower())
        known = self.names is None or name in self.names
        if (
            self.names is not None
            and self.tokens[-1].text == "("
            and (function in FUNCTIONS or not (known or name in _CONSTANTS))
        ):
            return self.call(token, function)
        if known:
            return ["name", name]
        if name not in _CONSTANTS:
            if function in FUNCTIONS:
                self.fail(token, f"{name} is a function: write {name}(...)")
            self.require(token, "name", name, self.names or ())
        return _CONSTANTS[name]

    def call(self, token: _Token, function: str) -> Tree:
        self.require(token, "function", function, FUNCTIONS)
        self.take("(")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.closed(arguments)
        if len(arguments) != FUNCTIONS[function]:
            self.fail(token, f"{token.text} takes {('one argument', 'two arguments')[FUNCTIONS[function] - 1]}")
        return [function, *arguments]

    def require(self, token: _Token, what: str, name: str, known: Collection[str]) -> None:
        try:
            refuse_unknown(what, [name], known)
        except InputError as error:
            self.fail(token, str(error))

    def closed(self, tree: Tree) -> Tree:
        if not self.take(")"):
            self.unexpected(")")
        return tree

    def number(self, token: _Token) -> Tree:
        if len(token.text) > MAX_DIGITS:
            self.fail(token, f"a number may have at most {MAX_DIGITS} digits")
        if not re.search("[1-9]", token.text.lower().partition("e")[0]):
            return ["number", "0"]
        if not 0 < abs(float(token.text)) < math.inf:
            self.fail(token, f"{token.text} is beyond the range of double precision")
        return ["number", str(Fraction(token.text))]


def parse(
    text: Any, where: str, names: Collection[str] | None, equation: bool = False, span: tuple[int, int] | None = None
) -> Tree:
    """`where` opens any message. With `names` None, every name is a variable. `span` picks out a part of the text."""
    if not isinstance(text, str):
        raise InputError(f"{where} must be a formula in quotes, not {shortened(text)}")
    span = span or (0, len(text))
    if span[1] - span[0] > MAX_CHARACTERS:
        raise InputError(f"{where} is longer than {MAX_CHARACTERS:,} characters")
    parser = _Parser(text, where, names, span)
    tree = parser.sum()
    if equation and parser.take("=", "=="):
        tree = ["sum", tree, ["minus", parser.sum()]]
    if parser.tokens[-1].kind != "end":
        parser.unexpected("an operator or the end")
    return tree


def names_in(tree: Tree) -> list[str]:
    """In order of first appearance."""
    if tree[0] in ("name", "number"):
        return tree[1:] if tree[0] == "name" else []
    return list(dict.fromkeys(name for branch in tree[1:] for name in names_in(branch)))


def substitute(tree: Tree, values: dict[str, Tree]) -> Tree:
    if tree[0] in ("name", "number"):
        return values.get(tree[1], tree) if tree[0] == "name" else tree
    return [tree[0], *(substitute(branch, values) for branch in tree[1:])]


def constant(tree: Tree) -> float:
    """The value of a tree without names; NaN if it has none."""
    if tree[0] == "number":
        return float(Fraction(tree[1]))
    operation, parts = str(_STEPS.get(tree[0], tree[0])), [constant(branch) for branch in tree[1:]]
    if operation in ("add", "multiply"):
        return functools.reduce(functools.partial(apply, operation), parts)
    return apply(operation, *parts)
