"""The solver's accuracy, speed and memory, each beside its goal. Exits with 1 if one is missed.

    python benchmarks/solver.py

Times are CPU times on one thread, and the two sides of a ratio are measured in turn.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT))

import hil  # noqa: E402
from hil import solver  # noqa: E402
from hil.access_point.design import designer  # noqa: E402
from hil.solver.alternating import alternate  # noqa: E402
from hil.solver.problem import checked_problem  # noqa: E402
from hil.solver.scaling import scale_problem  # noqa: E402
from hil.solver.search import solve_relaxation  # noqa: E402
from tests.support import solver_reference as reference  # noqa: E402

CASES = ROOT.parent / "shared" / "data" / "solver_cases.json"
POWERS_DBM = (10, 20, 30, 40)
missed: list[str] = []


def report(
    name: str, value: float, unit: str, at_most: float | None = None, at_least: float | None = None
) -> None:
    goal = ""
    if at_most is not None or at_least is not None:
        met = value <= at_most if at_most is not None else value >= at_least
        goal = (
            f"goal {'≤' if at_least is None else '≥'} {at_most or at_least:g}  {'met' if met else 'MISSED'}"
        )
        missed.extend([] if met else [name])
    figure = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    print(f"  {name:<62}{figure:>9} {unit:<3} {goal}", flush=True)


def timed(call: Callable) -> tuple:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def mean_time_s(calls: list[Callable]) -> float:
    return timed(lambda: [call() for call in calls])[0] / len(calls)


def watts(power_dbm: float) -> float:
    return 10 ** (power_dbm / 10 - 3)


def gap_db(design: solver.Design) -> float:
    return reference.db(design.mse / design.lower_bound)


def problem_for(uplink: np.ndarray, power_w: float) -> solver.Problem:
    return checked_problem(uplink, power_w, reference.NOISE_W, 0.7, 0.5, None, None, None, None, None)


def reference_cases() -> None:
    print("Reference cases" if CASES.exists() else f"Reference cases: skipped, as there is no {CASES}")
    if CASES.exists():
        results = [(solver.solve(**given), *known) for _, given, *known in reference.reference_cases(CASES)]
        errors_db = [abs(reference.db(design.lower_bound / bound)) for design, bound, _ in results]
        report("worst error of the bound", max(errors_db), "dB", 0.01)
        report(
            "worst MSE over the best known",
            max(reference.db(d.mse / best) for d, _, best in results),
            "dB",
            0.02,
        )


def gaps(rng: np.random.Generator) -> None:
    print("Random draws from 10 to 40 dBm")
    for antennas, devices, draws, goal_db in (
        (4, 4, 2000, 0.02),
        (8, 16, 300, 0.15),
        (40, 20, 200, 0.15),
        (40, 60, 100, 0.35),
    ):
        channels = [reference.paper_channels(rng, antennas, devices) for _ in range(draws)]
        calls = [partial(timed, partial(solver.solve, h, watts(rng.uniform(10, 40)))) for h in channels]
        times_s, designs = zip(*(call() for call in calls), strict=True)
        report(
            f"{antennas}×{devices}: mean gap to the bound, {draws} draws",
            np.mean(list(map(gap_db, designs))),
            "dB",
            goal_db,
        )
        report(f"{antennas}×{devices}: mean time", np.mean(times_s) * 1e3, "ms")


def alternating_in_cvxpy(uplink: np.ndarray, power_w: float) -> tuple[float, float]:
    """The time that the paper's algorithm spends inside CVXPY, and its MSE. Its NumPy steps go free."""
    from hil.solver.conic import direct_route

    times_s = []

    def timed_route(scaled):
        solve_charging = direct_route(scaled)

        def solve(charging):
            time_s, covariance = timed(partial(solve_charging, charging))
            times_s.append(time_s)
            return covariance

        return solve

    problem = problem_for(uplink, power_w)
    _, combiner, coefficients = alternate(problem, scale_problem(problem), timed_route)
    return sum(times_s), solver.expected_mse(uplink, reference.NOISE_W, combiner, coefficients)


def against_alternating(rng: np.random.Generator) -> None:
    print("4×4, a whole call on a new channel, against the paper's algorithm in CVXPY")
    draw = partial(reference.paper_channels, rng, 4, 4)
    alternating_in_cvxpy(draw(), 0.01)  # compiles it
    means = []
    for power_dbm in POWERS_DBM:
        rows, power_w = [], watts(power_dbm)
        for _ in range(20):
            uplink = draw()
            slow_s, mse = alternating_in_cvxpy(uplink, power_w)
            fast_s = mean_time_s([partial(solver.solve, draw(), power_w) for _ in range(100)])
            rows.append((slow_s, fast_s, reference.db(mse / solver.lower_bound(uplink, power_w))))
        slow_s, fast_s, excess_db = np.mean(rows, axis=0)
        means.append((slow_s, fast_s))
        detail = f"{slow_s * 1e3:.0f} ms ({excess_db:.2f} dB over the bound) / {fast_s * 1e6:.0f} µs"
        report(f"{power_dbm} dBm: {detail}", slow_s / fast_s, "×", at_least=1000 if power_dbm == 30 else None)
    slow_s, fast_s = np.mean(means, axis=0)
    report(
        f"all four powers: {slow_s * 1e3:.0f} ms / {fast_s * 1e6:.0f} µs", slow_s / fast_s, "×", at_least=1000
    )


def calls_of_the_loop(power_dbm: float, seed: int) -> list[Callable]:
    """A run's own calls of the solver: with its estimates, their errors, a downlink and a warm start."""
    with (
        mock.patch.object(designer, "solve", wraps=solver.solve) as spy,
        hil.Testbed("lab", {"link.power_dbm": power_dbm, "run.seed": seed}) as bench,
    ):
        bench.run(30)
    return [partial(solver.solve, *call.args, **call.kwargs) for call in spy.call_args_list]


def as_the_loop_calls_it(_: np.random.Generator) -> None:
    print("4×4, with the arguments that `lab` passes, against the paper's algorithm on the same estimates")
    for power_dbm in POWERS_DBM:
        rows = []
        for seed in range(10):
            calls = calls_of_the_loop(power_dbm, seed)
            rows.append((alternating_in_cvxpy(calls[-1].args[0], watts(power_dbm))[0], mean_time_s(calls)))
        slow_s, fast_s = np.mean(rows, axis=0)
        report(f"{power_dbm} dBm: {slow_s * 1e3:.0f} ms / {fast_s * 1e6:.0f} µs", slow_s / fast_s, "×")


def against_clarabel(rng: np.random.Generator) -> None:
    print("40×20, a whole call on a new channel, against one CVXPY + Clarabel solve of the relaxation")
    draw = partial(reference.paper_channels, rng, 40, 20)
    uplink = draw()
    slow_s, relaxed = timed(partial(reference.cvxpy_reciprocal_relaxation, uplink, 0.1))
    fast_s = mean_time_s([partial(solver.solve, draw(), 0.1) for _ in range(50)])
    report(f"{slow_s:.1f} s / {fast_s * 1e3:.1f} ms", slow_s / fast_s, "×", at_least=300)
    report(
        "difference of the two bounds",
        abs(reference.db(solver.lower_bound(uplink, 0.1) / relaxed)),
        "dB",
        0.01,
    )
    reduced_s, _ = timed(partial(reference.cvxpy_reciprocal_relaxation, np.linalg.qr(uplink, mode="r"), 0.1))
    report(f"with CVXPY too given only the channels' span: {reduced_s:.2f} s", reduced_s / fast_s, "×")


def in_the_loop(rng: np.random.Generator) -> None:
    print("With a separate downlink, efficiencies, caps and both variances, on a drifting channel")
    for antennas, devices, runs, goal_ms in ((4, 4, 40, 1), (16, 64, 5, 100), (40, 40, 5, 100)):
        cold_s, warm_s, refit_s = [], [], []
        for _ in range(runs):
            given = reference.bench_arguments(rng, antennas, devices)
            time_s, design = timed(partial(solver.solve, **given))
            cold_s.append(time_s)
            for _ in range(5):
                uplink = given["uplink"] = given["uplink"] + 2e-5 * reference.gaussian(rng, antennas, devices)
                time_s, design = timed(partial(solver.solve, **given, warm_start=design))
                warm_s.append(time_s)
                available_w = abs(design.coefficients) ** 2 * rng.uniform(0.9, 1.1, devices)
                refit_s.append(
                    timed(partial(solver.refit, uplink, reference.NOISE_W, available_w, design.combiner))[0]
                )
        report(f"{antennas}×{devices}: first solve", np.mean(cold_s) * 1e3, "ms")
        report(f"{antennas}×{devices}: warm solve", np.mean(warm_s) * 1e3, "ms", goal_ms)
        report(f"{antennas}×{devices}: refit", np.mean(refit_s) * 1e3, "ms")


def peak_memory_mb() -> float:
    """On Linux ru_maxrss starts from the parent's size, so the kernel's own record is preferred."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def large_problem() -> tuple[float, ...]:
    compile_s, _ = timed(solver.warm_up)
    uplink = reference.paper_channels(np.random.default_rng(0), 64, 256)
    time_s, design = timed(partial(solver.solve, uplink))
    duality_gap = solve_relaxation(scale_problem(problem_for(uplink, 1.0))).gap
    return compile_s, time_s, gap_db(design), duality_gap, peak_memory_mb()


def in_a_fresh_process() -> None:
    print("A new process with an empty Numba cache")
    with (
        tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"],
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        compile_s, time_s, design_gap_db, duality_gap, memory_mb = pool.apply_async(large_problem).get(1200)
    report("compiling every kernel", compile_s, "s", 40)
    report("64×256: time", time_s, "s")
    report("64×256: gap to the bound", design_gap_db, "dB")
    report("64×256: relative duality gap of the relaxation", duality_gap, "", 1e-6)
    report("64×256: peak memory of the process, compiler included", memory_mb, "MB", 500)


def main() -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's idle threads would count as its time
    solver.warm_up()
    with threadpool_limits(1):
        reference_cases()
        for part in (gaps, against_alternating, as_the_loop_calls_it, against_clarabel, in_the_loop):
            part(np.random.default_rng(0))
    in_a_fresh_process()
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
