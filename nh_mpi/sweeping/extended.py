"""A swept model as a square system in one more variable: F(x, p) = 0 with p = t.

Its Newton homotopy curves with d along the last equation are the branches. Here p runs from 0 to SPAN.
"""

import dataclasses
import math
from typing import Any

from nh_mpi.compiled.arrays import Doubles
from nh_mpi.compiled.kernels import entry_point, kernel
from nh_mpi.compiled.routines import VALUES, Routine, call_routine
from nh_mpi.compiled.structs import Struct, offset, struct_at
from nh_mpi.compiled.vectors import copy_exactly, padded, zeros
from nh_mpi.models.contract import Model
from nh_mpi.models.swept import Swept
from nh_mpi.spaces.box.space import Box

SPAN = 4.0  # about the size of a scaled root
_DIFFERENCE = 2e-6  # for ∂F/∂p, which steers the steps and decides no result


class _Extension(Struct):
    n: int
    routine: int
    data: int
    potential: bool
    border: int  # where a sparse Jacobian's last column begins, or 0
    value: Doubles
    low: float
    unit: float
    x: Doubles
    sides: Doubles  # (2, padded n) F on each side


_extension_at = struct_at(_Extension)


@kernel
def _evaluate(data: int, y: Doubles, f: Doubles, jacobian: Doubles, stride: int, want: int) -> float:
    own = _extension_at(data)
    n, x, p, behind, ahead = own.n, own.x, y[own.n], own.sides, offset(own.sides, (own.n + 3) & ~3)
    copy_exactly(n, x, y)
    first, last = p - _DIFFERENCE * (not 0.0 <= p < _DIFFERENCE), p + _DIFFERENCE * (not SPAN - _DIFFERENCE < p <= SPAN)
    for k in range(2 * (want != VALUES)):
        own.value[0] = own.low + own.unit * (last if k else first)
        call_routine(own.routine, (own.data, x, ahead if k else behind, jacobian, stride, VALUES))
    own.value[0] = own.low + own.unit * p
    call_routine(own.routine, (own.data, x, f, jacobian, stride, want))
    f[n] = p
    for i in range(n + 1 if want != VALUES else 0):
        slope = (ahead[i] - behind[i]) / (last - first) if i < n else 1.0
        jacobian[own.border + i if own.border else i * stride + n] = slope
        for j in range(i if own.potential and i < n and not own.border else 0):
            jacobian[i * stride + j] = jacobian[j * stride + i]
    return 0.0


def parameter_of(swept: Swept, p: Any) -> Any:
    return swept.low * (1 - p / SPAN) + swept.high * (p / SPAN)


def set_parameter(model: Model, p: float) -> None:
    assert model.swept
    model.swept.value[0] = parameter_of(model.swept, p)


def extended_model(model: Model, routine: Routine) -> Model:
    """It calls this routine of the model."""
    space, swept, n = model.space, model.swept, model.space.n
    assert swept and model.weights
    extension = _Extension(
        n=n,
        routine=routine.address,
        data=routine.data,
        potential=model.potential,
        border=len(model.sparsity.columns) + 1 if model.sparsity else 0,
        value=swept.value,
        low=swept.low,
        unit=(swept.high - swept.low) / SPAN,
        x=zeros(n),
        sides=zeros(2 * padded(n)),
    )
    return dataclasses.replace(
        model,
        space=Box((-math.inf,) * (n + 1), (math.inf,) * (n + 1), (*space.scale, 1.0)),
        new_routine=lambda _: Routine(entry_point(_evaluate), extension.address, (extension, routine), routine.halt),
        potential=False,
        weights=(*model.weights, 1.0),
        first_rows=None,
        sparsity=model.sparsity and dataclasses.replace(model.sparsity, bordered=True),
    )
