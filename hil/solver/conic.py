"""(P2) and the feasibility SDP (14) in CVXPY, each compiled once for a size of problem."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache

import cvxpy as cp
import numpy as np

from hil.errors import BenchError
from hil.solver.alternating import Charging
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

# Clarabel's work grows as the sixth power of the matrix's side, and SCS's as the third.
LARGEST_FOR_CLARABEL = 10


class _Model:
    """A Hermitian X is held as its real coordinates, so that every parameter is real."""

    def __init__(self, devices: int, size: int, limited: bool, capped: bool, feasibility: bool) -> None:
        self.size = size
        self.entries = cp.Variable((size, size))  # symmetric part Re X, antisymmetric part Im X
        self.harvest, self.cost = cp.Parameter((devices, size * size)), cp.Parameter(size)
        self.gain, self.target, self.cap = (cp.Parameter(devices) for _ in range(3))
        real, imaginary = (self.entries + self.entries.T) / 2, (self.entries - self.entries.T) / 2
        diagonal = cp.vec(self.entries, order="C")[:: size + 1]
        harvested = self.harvest @ cp.vec(self.entries, order="C")
        constraints = [cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0, self.cost @ diagonal <= 1]
        if limited:
            constraints.append(diagonal <= 1)
        if feasibility:
            # The needs lie on the boundary to within rounding, so ask for the widest margin.
            margin = cp.Variable()
            objective = cp.Maximize(margin)
            constraints += [margin * self.target <= harvested, margin <= 2]
        else:
            amplitude = cp.Variable(devices)
            # The norm has the same minimiser as its square, and keeps its precision at high SNR.
            objective = cp.Minimize(cp.norm(cp.multiply(self.gain, amplitude) - self.target))
            constraints.append(cp.square(amplitude) <= harvested)
            if capped:
                constraints.append(amplitude <= self.cap)
        self.problem = cp.Problem(objective, constraints)
        self.warm = False

    def load(self, scaled: Scaled) -> None:
        outer = scaled.down.conj()[:, :, None] * scaled.down[:, None, :]
        self.harvest.value = (outer.real + outer.imag).reshape(len(outer), -1)
        self.cost.value = scaled.antenna_cost
        self.cap.value = np.minimum(scaled.cap, np.sqrt(self.size))
        self.warm = False  # no result may depend on an earlier problem

    def solve(self) -> ComplexArray:
        scs = {"solver": cp.SCS, "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 5000}
        for options in ({"solver": cp.CLARABEL, "max_threads": 1}, scs)[self.size > LARGEST_FOR_CLARABEL :]:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the caller checks an inaccurate answer for itself
                    self.problem.solve(warm_start=self.warm, **options)
            except cp.SolverError:
                continue
            entries, self.warm = self.entries.value, True
            if entries is not None and np.isfinite(entries).all():
                return (entries + entries.T) / 2 + 0.5j * (entries - entries.T)
        raise BenchError("CVXPY could not solve (P2) for these channels; the joint scheme does not need it")


@lru_cache(maxsize=16)
def _cached_model(_thread: int, *shape: int) -> _Model:
    return _Model(shape[0], shape[1], *map(bool, shape[2:]))


def _model_for(scaled: Scaled, feasibility: bool) -> _Model:
    capped = bool(np.isfinite(scaled.cap).any())
    model = _cached_model(
        threading.get_ident(), *scaled.down.shape, scaled.antennas_limited, capped, feasibility
    )
    model.load(scaled)
    return model


def direct_route(scaled: Scaled) -> Callable[[Charging], ComplexArray]:
    model = _model_for(scaled, feasibility=False)

    def solve(charging: Charging) -> ComplexArray:
        model.gain.value, model.target.value = charging
        return model.solve()

    return solve


def covariance_finder(scaled: Scaled) -> Callable[[RealArray], ComplexArray]:
    """Eq. (14): an X that pays for the given amplitudes."""
    model = _model_for(scaled, feasibility=True)

    def solve(amplitudes: RealArray) -> ComplexArray:
        model.target.value = amplitudes**2
        return model.solve()

    return solve
