"""One matrix inequality of the dual, Z = u_t·diag(cost) + diag(u_m) − Σ u_k a_k a_kᴴ ⪰ 0, and its primal X.

The cone's unknowns lie together in the dual vector: one a device, the trace's, then one an antenna if
antennas are limited. Directions are those of Helmberg, Kojima and Monteiro.
"""

from typing import NamedTuple

import numpy as np

from hil.solver.compiled import allocating_routine, routine
from hil.solver.dense import cholesky, cholesky_inverse, real_inner, scaled, times_adjoint
from hil.units import ComplexArray, RealArray

PRIMAL, SLACK, INVERSE, PRIMAL_CHANGE, SLACK_CHANGE, RELATIVE_CHANGE, TARGET, WORK = range(8)


class MatrixCone(NamedTuple):
    atoms: ComplexArray  # rows a_kᴴ
    cost: RealArray
    first: int  # its first unknown
    limited: bool
    square: ComplexArray  # the eight matrices named above
    wide: ComplexArray  # two of the shape of `atoms`


@allocating_routine
def new_cone(atoms: ComplexArray, cost: RealArray, first: int, limited: bool) -> MatrixCone:
    count, size = atoms.shape
    square, wide = np.zeros((8, size, size), np.complex128), np.zeros((2, count, size), np.complex128)
    return MatrixCone(atoms, cost, first, limited, square, wide)


@routine
def assemble(cone: MatrixCone, dual: RealArray, out: ComplexArray) -> None:
    atoms = cone.atoms
    count, size = atoms.shape
    trace = cone.first + count
    for i in range(size):
        for j in range(i + 1):
            value = 0j
            for k in range(count):
                value -= scaled(atoms[k, i].conjugate() * atoms[k, j], dual[cone.first + k])
            out[i, j], out[j, i] = value, value.conjugate()
        out[i, i] = out[i, i].real + dual[trace] * cone.cost[i] + (dual[trace + 1 + i] if cone.limited else 0)


@routine
def linearise(cone: MatrixCone, dual: RealArray, system: RealArray) -> float:
    """Add the cone's part of the Newton system. Returns ⟨X, Z⟩, or NaN unless Z is positive definite."""
    atoms, cost, first, square = cone.atoms, cone.cost, cone.first, cone.square
    primal, slack, inverse = square[PRIMAL], square[SLACK], square[INVERSE]
    assemble(cone, dual, slack)
    if not cholesky(slack, slack, 0.0, square[WORK]):
        return np.nan
    cholesky_inverse(square[WORK], square[TARGET], inverse)
    through_primal, through_inverse = cone.wide[0], cone.wide[1]
    times_adjoint(atoms, primal, through_primal)
    times_adjoint(atoms, inverse, through_inverse)
    count, size = atoms.shape
    trace = first + count
    for k in range(count):
        for j in range(k, count):
            left = right = 0j
            for m in range(size):
                left += through_primal[k, m] * atoms[j, m].conjugate()
                right += through_inverse[k, m] * atoms[j, m].conjugate()
            system[first + k, first + j] += real_inner(left, right)
        for m in range(size):
            coupling = real_inner(through_primal[k, m], through_inverse[k, m])
            system[first + k, trace] -= cost[m] * coupling
            if cone.limited:
                system[first + k, trace + 1 + m] -= coupling
    gap = 0.0
    for i in range(size):
        for j in range(size):
            gap += real_inner(primal[i, j], slack[i, j])
            coupling = real_inner(primal[i, j], inverse[i, j])
            system[trace, trace] += cost[i] * cost[j] * coupling
            if cone.limited:
                system[trace, trace + 1 + j] += cost[i] * coupling
                system[trace + 1 + i, trace + 1 + j] += coupling
    return gap


@routine
def add_corrector(cone: MatrixCone, centre: float, right_side: RealArray) -> None:
    """Mehrotra's corrector: target XZ = centre·I, less the predictor's second-order term."""
    atoms, square = cone.atoms, cone.square
    target, work, through = square[TARGET], square[WORK], cone.wide[0]
    times_adjoint(square[PRIMAL_CHANGE], square[RELATIVE_CHANGE], work)
    count, size = atoms.shape
    trace = cone.first + count
    for i in range(size):
        for j in range(size):
            second_order = scaled(work[i, j] + work[j, i].conjugate(), 0.5)
            target[i, j] = scaled(square[INVERSE, i, j], centre) - second_order
        right_side[trace] += cone.cost[i] * target[i, i].real
        if cone.limited:
            right_side[trace + 1 + i] += target[i, i].real
    times_adjoint(atoms, target, through)
    for k in range(count):
        for m in range(size):
            right_side[cone.first + k] -= real_inner(through[k, m], atoms[k, m])


@routine
def find_direction(cone: MatrixCone, change: RealArray, is_corrector: bool) -> None:
    """Find the changes of Z and X that go with a change of the dual."""
    square = cone.square
    work = square[WORK]
    assemble(cone, change, square[SLACK_CHANGE])
    times_adjoint(square[INVERSE], square[SLACK_CHANGE], square[RELATIVE_CHANGE])
    times_adjoint(square[PRIMAL], square[RELATIVE_CHANGE], work)
    for i in range(len(work)):
        for j in range(len(work)):
            value = square[PRIMAL, i, j] + scaled(work[i, j] + work[j, i].conjugate(), 0.5)
            square[PRIMAL_CHANGE, i, j] = square[TARGET, i, j] - value if is_corrector else -value


@routine
def admits(cone: MatrixCone, step: float) -> bool:
    square = cone.square
    return cholesky(square[PRIMAL], square[PRIMAL_CHANGE], step, square[WORK]) and cholesky(
        square[SLACK], square[SLACK_CHANGE], step, square[WORK]
    )


@routine
def advance(cone: MatrixCone, step: float) -> None:
    square = cone.square
    for i in range(square.shape[1]):
        for j in range(square.shape[1]):
            square[PRIMAL, i, j] += scaled(square[PRIMAL_CHANGE, i, j], step)
