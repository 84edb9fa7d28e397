"""Dense linear algebra for the kernels. A vector v is stored as the row vᴴ."""

import math

import numpy as np

from hil.solver.compiled import allocating_routine, kernel, routine
from hil.units import ComplexArray, RealArray


@routine
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@routine
def scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@routine
def real_inner(left: complex, right: complex) -> float:
    return left.real * right.real + left.imag * right.imag


@routine
def row_power(rows: ComplexArray, row: int) -> float:
    total = 0.0
    for column in range(rows.shape[1]):
        total += power(rows[row, column])
    return total


@routine
def scale_row(rows: ComplexArray, row: int, factor: float) -> None:
    for column in range(rows.shape[1]):
        rows[row, column] = scaled(rows[row, column], factor)


@routine
def times_adjoint(left: ComplexArray, right: ComplexArray, out: ComplexArray) -> None:
    """out = left · rightᴴ. Columns of `left` past those of `right` are padding."""
    last = right.shape[0] - 1
    for i in range(left.shape[0]):
        for j in range(0, last + 1, 2):  # two sums at once keep the multipliers busy
            partner = min(j + 1, last)
            first = second = 0j
            for k in range(right.shape[1]):
                first += left[i, k] * right[j, k].conjugate()
                second += left[i, k] * right[partner, k].conjugate()
            out[i, j] = first
            out[i, partner] = second


@routine
def times(left: ComplexArray, right: ComplexArray, out: ComplexArray) -> None:
    """out = left · right, skipping the zeros of `left`. Either side may have columns of padding."""
    for i in range(left.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0
        for k in range(right.shape[0]):
            weight = left[i, k]
            if weight != 0:
                for j in range(right.shape[1]):
                    out[i, j] += weight * right[k, j]


@routine
def cholesky(matrix: ComplexArray, change: ComplexArray, step: float, lower: ComplexArray) -> bool:
    """Factor matrix + step·change if it is positive definite. The diagonal is stored inverted."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            value = matrix[i, j] + scaled(change[i, j], step)
            for k in range(j):
                value -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = scaled(value, lower[j, j].real)
            elif value.real > 0:
                lower[i, i] = 1 / math.sqrt(value.real)
            else:
                return False
    return True


@routine
def cholesky_inverse(lower: ComplexArray, work: ComplexArray, out: ComplexArray) -> None:
    size = lower.shape[0]
    for j in range(size):
        for i in range(size):
            value = 1 + 0j if i == j else 0j
            for k in range(j, i):
                value -= lower[i, k].conjugate() * work[j, k]
            work[j, i] = scaled(value, lower[i, i].real)
    times_adjoint(work, work, out)


@routine
def factor_system(upper: RealArray) -> None:
    """Cholesky of a real upper triangle, in place. An unknown that repeats earlier ones is left at zero."""
    size = upper.shape[0]
    for j in range(size):
        row = upper[j, j:]
        noise = 1e-15 * row[0]
        for i in range(j):
            weight = upper[i, j]
            if weight != 0:
                earlier = upper[i, j:]
                for k in range(size - j):
                    row[k] -= weight * earlier[k]
        inverse = 1 / math.sqrt(row[0]) if row[0] > noise else 0.0
        for k in range(size - j):
            row[k] *= inverse
        row[0] = inverse


@routine
def solve_system(upper: RealArray, vector: RealArray) -> None:
    size = upper.shape[0]
    for i in range(size):
        vector[i] *= upper[i, i]
        for j in range(i + 1, size):
            vector[j] -= vector[i] * upper[i, j]
    for i in range(size - 1, -1, -1):
        value = vector[i]
        for j in range(i + 1, size):
            value -= upper[i, j] * vector[j]
        vector[i] = value * upper[i, i]


@kernel
def pivoted_factor(matrix: ComplexArray) -> ComplexArray:
    """Rows F, strongest first, with FᴴF = matrix, which is positive semidefinite and is used up."""
    size = matrix.shape[0]
    rows = np.zeros((size, size), np.complex128)
    noise = 0.0
    for row in range(size):
        pivot = 0
        for i in range(size):
            if matrix[i, i].real > matrix[pivot, pivot].real * (1 + 1e-6):  # rounding never breaks a tie
                pivot = i
        level = matrix[pivot, pivot].real
        if not level > noise:
            break
        noise = max(noise, 1e-14 * level)
        for j in range(size):
            rows[row, j] = scaled(matrix[pivot, j], 1 / math.sqrt(level))
        for i in range(size):
            for j in range(size):
                matrix[i, j] -= rows[row, i].conjugate() * rows[row, j]
    return rows


@allocating_routine
def restrict_to_span(rows: ComplexArray, wanted: bool) -> tuple[ComplexArray, ComplexArray]:
    """Coordinates of unit rows, and orthonormal basis rows: of their span if wanted and smaller."""
    count, size = rows.shape
    basis = np.zeros((size, size), np.complex128)
    if not wanted or count >= size or count == 0:
        for i in range(size):
            basis[i, i] = 1
        return rows, basis
    rank = 0
    for row in range(count):
        for j in range(size):
            basis[rank, j] = rows[row, j]
        for sweep in range(2 * rank):  # Gram-Schmidt, twice over
            earlier, overlap = sweep % rank, 0j
            for j in range(size):
                overlap += basis[rank, j] * basis[earlier, j].conjugate()
            for j in range(size):
                basis[rank, j] -= overlap * basis[earlier, j]
        remainder = math.sqrt(row_power(basis, rank))
        if remainder > 1e-13:
            scale_row(basis, rank, 1 / remainder)
            rank += 1
    coordinates = np.zeros((count, rank), np.complex128)
    times_adjoint(rows, basis[:rank], coordinates)
    return coordinates, basis[:rank]
