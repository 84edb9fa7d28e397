"""(P2) and the feasibility SDP (14) in CVXPY, compiled once and solved again with new parameters."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache

import cvxpy as cp
import numpy as np

from hil.errors import BenchError, InputError
from hil.solver.alternating import Charging
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

# Clarabel's work grows as the sixth power of the matrix's side, and SCS's as the third.
LARGEST_FOR_CLARABEL = 10
# In numbers that the channels put into the model. As parameters, more would cost CVXPY gigabytes.
LARGEST_REUSED = 2048
LARGEST = 1 << 20


class _Model:
    """X is held as one real matrix, whose symmetric part is Re X and whose antisymmetric part is Im X."""

    def __init__(
        self, harvest: cp.Parameter | cp.Constant, size: int, limited: bool, capped: bool, feasibility: bool
    ) -> None:
        devices = harvest.shape[0]
        self.harvest, self.size, self.warm = harvest, size, False
        self.entries, self.cost = cp.Variable((size, size)), cp.Parameter(size)
        self.gain, self.target, self.cap = (cp.Parameter(devices) for _ in range(3))
        real, imaginary = (self.entries + self.entries.T) / 2, (self.entries - self.entries.T) / 2
        flat = cp.vec(self.entries, order="C")
        diagonal, harvested = flat[:: size + 1], harvest @ flat
        constraints = [cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0, self.cost @ diagonal <= 1]
        if limited:
            constraints.append(diagonal <= 1)
        if feasibility:
            # The needs lie on the boundary to within rounding, so ask for the widest margin.
            margin = cp.Variable()
            constraints += [margin * self.target <= harvested, margin <= 2]
            self.problem = cp.Problem(cp.Maximize(margin), constraints)
        else:
            amplitude = cp.Variable(devices)
            constraints.append(cp.square(amplitude) <= harvested)
            if capped:
                constraints.append(amplitude <= self.cap)
            # The norm has the same minimiser as its square, and keeps its precision at high SNR.
            misalignment = cp.norm(cp.multiply(self.gain, amplitude) - self.target)
            self.problem = cp.Problem(cp.Minimize(misalignment), constraints)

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
def _reused_model(_thread: int, devices: int, size: int, *options: bool) -> _Model:
    return _Model(cp.Parameter((devices, size * size)), size, *options)


def _model_for(scaled: Scaled, feasibility: bool) -> _Model:
    devices, size = scaled.down.shape
    if devices * size**2 > LARGEST:
        raise InputError(
            f"{size} antennas by {devices} devices is too large for the alternating schemes, which take "
            f"up to {LARGEST} for devices × antennas²; use the joint scheme"
        )
    outer = scaled.down.conj()[:, :, None] * scaled.down[:, None, :]
    harvest = (outer.real + outer.imag).reshape(devices, -1)
    options = scaled.antennas_limited, bool(np.isfinite(scaled.cap).any()), feasibility
    if harvest.size > LARGEST_REUSED:
        model = _Model(cp.Constant(harvest), size, *options)
    else:
        model = _reused_model(threading.get_ident(), devices, size, *options)
        model.harvest.value = harvest
        model.warm = False  # no result may depend on an earlier problem
    model.cost.value, model.cap.value = scaled.antenna_cost, np.minimum(scaled.cap, np.sqrt(size))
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
