"""Each device's 2×2 inequality of the dual, [[α, λ], [λ, β + γ]] ⪰ 0, which stands for √(x·z).

The steps mirror those of `matrix_cone`. A symmetric 2×2 matrix is the triple (top, corner, bottom).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.solver.compiled import routine
from hil.units import RealArray

Triple = tuple[float, float, float]

PRIMAL, SLACK, PRIMAL_CHANGE, SLACK_CHANGE, TARGET = range(5)
ENTRY = (0, 1, 2, 2)  # where α, λ, β and γ stand in a triple


class DeviceCones(NamedTuple):
    unknowns: NDArray[np.int64]  # (devices, 4): the places of α, λ, β and γ in the dual; −1 for no γ
    state: RealArray  # (devices, the five matrices named above, 3)


@routine
def _get(state: RealArray, device: int, matrix: int) -> Triple:
    return state[device, matrix, 0], state[device, matrix, 1], state[device, matrix, 2]


@routine
def _inverse(matrix: Triple) -> Triple:
    top, corner, bottom = matrix
    scale = 1 / (top * bottom - corner * corner)
    return bottom * scale, -corner * scale, top * scale


@routine
def _symmetric_product(a: Triple, b: Triple, c: Triple) -> Triple:
    top_left, top_right = a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[2]
    low_left, low_right = a[1] * b[0] + a[2] * b[1], a[1] * b[1] + a[2] * b[2]
    corner = (top_left * c[1] + top_right * c[2] + low_left * c[0] + low_right * c[1]) / 2
    return top_left * c[0] + top_right * c[1], corner, low_left * c[1] + low_right * c[2]


@routine
def _assemble(cones: DeviceCones, dual: RealArray, device: int) -> Triple:
    places = cones.unknowns[device]
    return dual[places[0]], dual[places[1]], dual[places[2]] + (dual[places[3]] if places[3] >= 0 else 0.0)


@routine
def centre_primal(cones: DeviceCones, dual: RealArray, centre: float) -> None:
    for k in range(len(cones.state)):
        inverse = _inverse(_assemble(cones, dual, k))
        for entry in range(3):
            cones.state[k, PRIMAL, entry] = centre * inverse[entry]


@routine
def linearise(cones: DeviceCones, dual: RealArray, system: RealArray) -> float:
    state, gap = cones.state, 0.0
    for k in range(len(state)):
        primal, slack = _get(state, k, PRIMAL), _assemble(cones, dual, k)
        state[k, SLACK, 0], state[k, SLACK, 1], state[k, SLACK, 2] = slack
        gap += primal[0] * slack[0] + 2 * primal[1] * slack[1] + primal[2] * slack[2]
        inverse = _inverse(slack)
        for i in range(4):
            unit = (1.0 if i == 0 else 0.0, 1.0 if i == 1 else 0.0, 1.0 if i > 1 else 0.0)
            response = _symmetric_product(primal, unit, inverse)
            for j in range(4):
                row, column = cones.unknowns[k, i], cones.unknowns[k, j]
                if 0 <= row <= column:
                    system[row, column] += response[ENTRY[j]] * (2 if j == 1 else 1)
    return gap


@routine
def add_corrector(cones: DeviceCones, centre: float, right_side: RealArray) -> None:
    state = cones.state
    for k in range(len(state)):
        inverse = _inverse(_get(state, k, SLACK))
        second_order = _symmetric_product(
            _get(state, k, PRIMAL_CHANGE), _get(state, k, SLACK_CHANGE), inverse
        )
        for entry in range(3):
            state[k, TARGET, entry] = centre * inverse[entry] - second_order[entry]
        for i in range(4):
            if cones.unknowns[k, i] >= 0:
                right_side[cones.unknowns[k, i]] += state[k, TARGET, ENTRY[i]] * (2 if i == 1 else 1)


@routine
def find_direction(cones: DeviceCones, change: RealArray, is_corrector: bool) -> None:
    state = cones.state
    for k in range(len(state)):
        primal, slack_change = _get(state, k, PRIMAL), _assemble(cones, change, k)
        response = _symmetric_product(primal, slack_change, _inverse(_get(state, k, SLACK)))
        for entry in range(3):
            target = state[k, TARGET, entry] if is_corrector else 0.0
            state[k, SLACK_CHANGE, entry] = slack_change[entry]
            state[k, PRIMAL_CHANGE, entry] = target - primal[entry] - response[entry]


@routine
def admits(cones: DeviceCones, step: float) -> bool:
    state = cones.state
    for k in range(len(state)):
        for matrix in range(2):
            now, change = _get(state, k, PRIMAL + matrix), _get(state, k, PRIMAL_CHANGE + matrix)
            top, corner = now[0] + step * change[0], now[1] + step * change[1]
            if not (top > 0 and top * (now[2] + step * change[2]) > corner * corner):
                return False
    return True


@routine
def advance(cones: DeviceCones, step: float) -> None:
    for k in range(len(cones.state)):
        for entry in range(3):
            cones.state[k, PRIMAL, entry] += step * cones.state[k, PRIMAL_CHANGE, entry]
