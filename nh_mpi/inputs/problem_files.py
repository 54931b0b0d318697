"""Problem files in TOML. docs/problems.md describes them."""

import contextlib
import math
import re
import tomllib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

from nh_mpi.errors import InputError
from nh_mpi.formulas.parsing import MAX_CHARACTERS, Tree, constant, is_name, names_in, parse, plain_name, substitute
from nh_mpi.models import builtin
from nh_mpi.models.checks import check_symmetries
from nh_mpi.models.contract import Model
from nh_mpi.models.from_formulas import formula_model, formula_pair_model
from nh_mpi.models.pairs import MAX_ATOMS
from nh_mpi.spaces.box.ranges import box_space
from nh_mpi.text import labels, shortened
from nh_mpi.values import real, refuse_unknown, whole

KINDS = ("potential", "equations", "pair", "model")
TABLES = ("variables", "parameters", "symmetry", "run")


@contextlib.contextmanager
def inside(place: object) -> Iterator[None]:
    """Puts the place in front of any complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _folded(table: dict[str, Any], fold: Any) -> dict[str, Any]:
    result = {fold(key): value for key, value in table.items()}
    if len(result) < len(table):
        raise InputError("two keys differ only in their spelling")
    return result


def _keyword(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _quote_bare_keys(text: str) -> str:
    """TOML wants quotes round a key such as θ. People leave them out."""
    parts = re.split(r"""(\"\"\"[\s\S]*?\"\"\"|'''[\s\S]*?'''|"[^"\n]*"|'[^'\n]*'|#.*)""", text)
    for k in range(0, len(parts), 2):
        plain = parts[k].replace("−", "-").replace("\u00a0", " ")
        plain = re.sub(r"(?<=[\[,\s+-])(?:Inf|INF|[Ii]nfinity)(?=\s*[,\]])", "inf", plain)
        parts[k] = re.sub(r"\b\w+\b(?=[ \t]*=)", lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', plain)
    return "".join(parts)


def _document(text: str) -> dict[str, Any]:
    try:
        document = _folded(tomllib.loads(_quote_bare_keys(text)), _keyword)
    except ValueError as error:
        hint = (
            "; use straight quotes" if re.search("[“”‘’]", text) else "; save it as UTF-8" if "\ufffd" in text else ""
        )
        raise InputError(f"not valid TOML, nor a PHCpack file: {error}{hint}") from None
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    refuse_unknown("key", document, KINDS + TABLES)
    for name in TABLES:
        if not isinstance(document.setdefault(name, {}), dict):
            raise InputError(f"{name} must be a table: write [{name}] on a line, and its entries below")
        for kind in KINDS:
            if kind in document[name] and not any(each in document for each in KINDS):
                raise InputError(f"{kind} stands under [{name}]; move it above the first [table]")
    if sum(kind in document for kind in KINDS) != 1:
        raise InputError(f"it must have exactly one of the keys {', '.join(KINDS)}")
    return document


def _names(table: dict[str, Any], what: str) -> dict[str, Any]:
    for name in table:
        if not is_name(name):
            raise InputError(f"{shortened(name)} cannot name a {what}: use letters, digits and _, and no digit first")
    return _folded(table, plain_name)


def _number(name: str, value: Any) -> float:
    """A number, or a formula without names such as "2*pi"."""
    if isinstance(value, str) and value.strip():
        with contextlib.suppress(InputError):
            if math.isfinite(number := constant(parse(value, name, ()))):
                return number
    return real(name, value)


def _parameters(table: dict[str, Any], overrides: dict[str, Any]) -> dict[str, float]:
    table, overrides = _names(table, "parameter"), _folded(overrides, plain_name)
    refuse_unknown("parameter", overrides, table)
    return {name: _number(name, value) for name, value in (table | overrides).items()}


def _formula(text: Any, where: str, variables: list[str], parameters: dict[str, float], equation: bool = False) -> Tree:
    """A parameter's value is the decimal that was typed, not the nearest double."""
    numbers: dict[str, Tree] = {name: ["number", str(Fraction(repr(value)))] for name, value in parameters.items()}
    if clash := set(variables) & set(parameters):
        raise InputError(f"{min(clash)} is both a variable and a parameter")
    return substitute(parse(text, where, dict.fromkeys([*variables, *parameters]), equation), numbers)


def _generator(number: int, mapping: Any, names: list[str]) -> list[int]:
    if not isinstance(mapping, dict) or not all(isinstance(value, str) for value in mapping.values()):
        raise InputError(f'symmetry {number} must look like {{ x = "-y", y = "x" }}')
    images = {name: name for name in names} | _folded(mapping, plain_name)
    sources = [plain_name(image.strip(" +-−")) for image in images.values()]
    refuse_unknown(f"variable in symmetry {number}:", [*images, *sources], names)
    return [
        2 * names.index(source) + image.strip().startswith(("-", "−"))
        for source, image in zip(sources, images.values(), strict=True)
    ]


def _box_model(document: dict[str, Any], parameters: dict[str, float], fields: dict[str, Any]) -> Model:
    variables, symmetry = _names(document["variables"], "variable"), _folded(document["symmetry"], _keyword)
    names, potential = list(variables), "potential" in document
    if not names:
        raise InputError("it needs a [variables] table, with a line such as x = [-5, 5] for each variable")
    refuse_unknown("key in [symmetry]:", symmetry, ("maps", "periodic"))
    maps, periodic = (
        each if isinstance(each, list) else [each] for each in (symmetry.get("maps", []), symmetry.get("periodic", []))
    )
    periodic = [plain_name(str(name)) for name in periodic]
    refuse_unknown("periodic variable", periodic, names)

    def end(name: str, value: Any) -> Any:
        if not isinstance(value, str) or value.strip(" +-").lower() in ("inf", "infinity"):
            return value
        return constant(_formula(value, f"the range of {name}", [], parameters))

    ranges = [
        [end(name, each) for each in ends] if isinstance(ends, list) else ends for name, ends in variables.items()
    ]
    space = box_space(
        names,
        ranges,
        [names.index(name) for name in periodic],
        [_generator(k, each, names) for k, each in enumerate(maps, 1)],
    )
    given = document["potential" if potential else "equations"]
    texts = given if isinstance(given, list) and not potential else [given]
    if sum(len(text) for text in texts if isinstance(text, str)) > MAX_CHARACTERS:
        raise InputError(f"the formulas are longer than {MAX_CHARACTERS:,} characters")
    if not potential and len(texts) != len(names):
        raise InputError(f"the system is not square: {len(texts)} equation(s) in {len(names)} variable(s)")
    trees = [
        _formula(text, "potential" if potential else f"equation {k}", names, parameters, not potential)
        for k, text in enumerate(texts, 1)
    ]
    if unused := set(names) - set(names_in(["sum", *trees])):
        raise InputError(f"the variable {min(unused)} appears in no formula")
    model = formula_model(trees, names, space, potential, **fields)
    model.new_routine(space)  # so that a fault in the formula is reported with the file's name
    check_symmetries(model, 400)
    return model


def read_problem_file(text: str, path: Path, overrides: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model, and the options under [run]."""
    with inside(path):
        document = _document(text)
        options = _folded(document["run"], _keyword)
        if ("model" in document or "pair" in document) and (document["variables"] or document["symmetry"]):
            raise InputError("a model or a pair energy brings its own variables and symmetry; remove those tables")
        if "model" in document:
            return builtin.build(str(document["model"]), document["parameters"] | overrides), options
        if "pair" in document and "N" in overrides:
            document["parameters"].setdefault("N", overrides["N"])
        parameters = _parameters(document["parameters"], overrides)
        # Many parameters would make a long name, so then only those from the command line are in it.
        shown = {name: value for name, value in parameters.items() if len(parameters) <= 4 or name in overrides}
        if "pair" not in document:
            return _box_model(document, parameters, labels(path.stem, shown)), options
        if "N" not in parameters:
            raise InputError(
                "a pair energy needs the number of atoms: give N under [parameters], or N=7 as an argument"
            )
        atoms = whole("N", parameters["N"], 2, MAX_ATOMS)
        return formula_pair_model(
            _formula(document["pair"], "pair", ["r"], parameters), atoms, **labels(path.stem, shown)
        ), options
