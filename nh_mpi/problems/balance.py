"""The sizes of the variables at which the terms of every sum are alike, and every function's argument is near 1.

In logarithms this is linear least squares. The answer changes with the units just as the roots do.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.problems.tape import Tape

_MOST_STEPS = 20_000  # the first so many speak for a longer formula
_LIKE_SIZED = ("add", "min", "max", "atan2")
_POWERS = {"negate": 1.0, "abs": 1.0, "guard": 1.0, "inverse": -1.0, "sqrt": 0.5, "sign": 0.0, "log": 0.0}

Form = dict[int, float]  # log10 of a step's size: a factor for the log10 of each variable, and at -1 a constant


def _combined(a: Form, factor: float, b: Form) -> Form:
    total: Any = Counter(a)
    total.update({key: factor * value for key, value in b.items()})
    return dict(total)


def _conditions(tape: Tape) -> list[Form]:
    """Forms that should be zero."""
    constants, forms, conditions = dict(tape.constants), list[Form](), []
    last = max(tape.values) if tape.energy in constants else tape.energy
    for place, (operation, *arguments) in enumerate(tape.steps[: min(last + 1, _MOST_STEPS)]):
        if place in constants or operation == "variable":
            forms.append({-1: math.log10(abs(constants[place]) or 1.0)} if place in constants else {place: 1.0})
            continue
        a, b = forms[arguments[0]], forms[arguments[-1]]
        if operation in _LIKE_SIZED:
            conditions.append(_combined(a, -1.0, b))
            forms.append({} if operation == "atan2" else a)
        elif operation in ("multiply", "chain"):
            forms.append(_combined(a, 1.0, b))
        elif operation in _POWERS or (operation == "pow" and arguments[1] in constants):
            conditions += [a] * (operation == "log")
            forms.append(_combined({}, _POWERS.get(operation, constants.get(arguments[-1], 0.0)), a))
        else:
            conditions.append(b)
            forms.append({})
    return conditions


def balanced_sizes(tape: Tape) -> Doubles:
    """1 for a variable about which the formulas say nothing."""
    n, conditions = len(tape.values), _conditions(tape)
    entries = [(value, row, key % (n + 1)) for row, form in enumerate(conditions) for key, value in form.items()]
    if not entries:
        return np.ones(n)
    values, rows, columns = zip(*entries, strict=True)
    matrix = coo_array((values, (rows, columns)), shape=(len(conditions), n + 1)).tocsc()
    return 10.0 ** np.clip(lsqr(matrix[:, :n], -matrix[:, [n]].toarray().ravel())[0], -90, 90)
