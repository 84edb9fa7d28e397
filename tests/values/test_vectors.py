"""`Testbed.aggregate` on what users give it: the error must be the one that it predicts."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.protocol.faults import Cause, Fault
from hil.testbed.values.averaging import average
from hil.testbed.values.given import GivenValues
from hil.testbed.values.request import checked_request

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FRAME = 4096  # complex values; it carries twice as many real ones
N = 4000


def normal(length=N):
    return np.random.default_rng(length).standard_normal((4, length))


KINDS = {
    "real": normal(),
    "complex": normal(2 * N).view(complex),
    "int8 at its limits": (40 * normal()).clip(-128, 127).astype(np.int8),
    "uint64": (1e17 * (normal() + 100)).astype(np.uint64),
    "bool": normal() > 0,
    "float32": normal().astype(np.float32),
    "complex64": normal(2 * N).astype(np.float32).view(np.complex64),
    "big-endian": normal().astype(">f8"),
    "lists": normal().tolist(),
    "odd length": normal(N + 1),
    "just over a frame": normal(2 * FRAME + 1),
    "complex, just over a frame": 1j * normal(FRAME + 1),
    "huge": 1e150 * normal(),
    "tiny": 1e-150 * normal(),
    "large mean": normal() + 1e12,
    "a mean for each device": normal() + np.array([[1e6], [-1e6], [3e6], [0]]),
    "unequal scales": normal() * [[1], [1e-3], [100], [0]],
    "sparse": normal() * (np.abs(normal()) > 3),
    "heavy tails": np.random.default_rng(0).standard_cauchy((4, N)),
    "identical": normal()[[0, 0, 0, 0]],
    "opposed": normal()[0] * [[1], [-1], [1], [-1]],
    "column-major": np.asfortranarray(normal()),
    "strided": normal(6 * N).view(complex)[::-1, ::-3],
}


@pytest.fixture(scope="module")
def lab():
    with hil.Testbed("lab") as bench:
        yield bench


def measured_over_predicted(bench, values):
    exact = np.mean(values, axis=0, dtype=complex if np.iscomplexobj(values) else float)
    mean = bench.aggregate(values)
    assert (mean.shape, mean.dtype) == (exact.shape, exact.dtype)
    return np.mean(np.abs(mean - exact) ** 2) / bench.last_aggregation.predicted_mse


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_as_predicted_on_lab(lab, kind):
    before = np.array(KINDS[kind])
    assert measured_over_predicted(lab, KINDS[kind]) == pytest.approx(1, abs=0.15)
    np.testing.assert_array_equal(KINDS[kind], before)


@pytest.mark.slow
def test_the_error_is_as_predicted_on_free_running_radios():
    # One round's error hangs on one draw of the phases, so only the mean over rounds is held closely.
    with hil.Testbed("free-running") as bench:
        ratios = [measured_over_predicted(bench, values) for values in KINDS.values()]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
    assert min(ratios) > 0.4
    assert max(ratios) < 2.5


@pytest.mark.slow
def test_on_a_weak_link_the_prediction_follows_how_alike_the_vectors_are():
    predicted = {}
    with hil.Testbed("lab", {"link.power_dbm": 8}) as bench:
        for kind in ("real", "identical", "opposed"):
            assert measured_over_predicted(bench, np.tile(KINDS[kind], 6)) == pytest.approx(1, abs=0.15)
            predicted[kind] = bench.last_aggregation.predicted_mse
    assert predicted["identical"] > 2 * predicted["real"] > 3 * predicted["opposed"]


@pytest.mark.slow
def test_a_device_out_of_reach_is_named_and_counted_in_the_error(caplog):
    with hil.Testbed("lab", {"sim.distances_m": [10, 10, 10, 3000]}) as bench:
        assert measured_over_predicted(bench, normal()) == pytest.approx(1, abs=0.15)
    assert bench.last_aggregation.unpowered == ("device-4",)
    assert bench.last_aggregation.predicted_mse > 1 / 16
    assert "device-4" in caplog.text


@pytest.mark.slow
def test_short_vectors_have_the_predicted_error_on_average(lab):
    lengths = [3, 4, 5, 7, 15, 16, 29, 31, 33, 101, 255, 513]
    ratios = [measured_over_predicted(lab, normal(length)) for length in lengths]
    assert np.average(ratios, weights=lengths) == pytest.approx(1, abs=0.25)
    assert max(ratios) < 12


def test_each_block_has_its_own_scale(lab):
    values = np.hstack([1e6 * normal(2 * FRAME), 1e-6 * normal(2 * FRAME)])
    error = lab.aggregate(values) - values.mean(axis=0)
    assert error[: 2 * FRAME].std() / error[2 * FRAME :].std() == pytest.approx(1e12, rel=0.1)


@pytest.mark.parametrize("scale", [1.7e308, 1e300, 1e-312])
def test_scales_whose_squares_no_float_holds(lab, scale):
    values = np.random.default_rng(0).uniform(-1, 1, (4, N))
    lab.aggregate(values)
    expected = lab.last_aggregation.predicted_mse
    error = lab.aggregate(values * scale) / scale - values.mean(axis=0)
    assert np.mean(error**2) == pytest.approx(expected, rel=0.15)
    assert lab.last_aggregation.predicted_mse == (np.inf if scale > 1 else 0)


@pytest.mark.parametrize(
    "values",
    [normal(1), normal(2), normal(2).view(complex), np.zeros((4, 9)), np.ones(999) * normal(1)],
    ids=["one", "two", "one complex", "zeros", "constant"],
)
def test_what_the_means_alone_describe_comes_back_exactly(lab, values):
    np.testing.assert_allclose(lab.aggregate(values), values.mean(axis=0), rtol=0, atol=1e-15)
    assert lab.last_aggregation.predicted_mse == 0


def test_empty_vectors_take_no_round(lab):
    assert lab.aggregate([[], [], [], []]).shape == (0,)
    assert (lab.last_aggregation.rounds, lab.last_aggregation.predicted_mse) == (0, 0)


@pytest.mark.parametrize(
    ("values", "symbols"),
    [
        (normal(2 * FRAME), [FRAME]),
        (normal(2 * FRAME + 1), [FRAME // 2, FRAME // 2 + 1]),
        (1j * normal(FRAME + 2), [FRAME // 2 + 1] * 2),
    ],
)
def test_vectors_are_cut_evenly_into_the_fewest_rounds(lab, values, symbols):
    results = []
    lab.aggregate(values, on_round=results.append)
    assert [result.signals.estimate.size for result in results] == symbols
    assert lab.last_aggregation.rounds == len(symbols)


def with_value(value, dtype=float):
    values = np.zeros((4, 5), dtype)
    values[2, 3] = value
    return values


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (1.0, r"\(devices, n\)"),
        ([1, 2, 3], r"not \(3,\)"),
        (normal(10).T, r"4 devices, not \(10, 4\)"),
        ([[1, 2], [1, 2], [1, 2], [1]], "differ in length"),
        ([["1"]] * 4, "real or complex numbers"),
        ([[None]] * 4, "real or complex numbers"),
        (with_value(np.nan), r"values\[2, 3\] is nan"),
        (with_value(-np.inf), r"values\[2, 3\] is -inf"),
        (with_value(complex(0, np.nan), complex), r"values\[2, 3\]"),
        (with_value("1e400", np.longdouble), r"values\[2, 3\].*double precision"),
        (np.ma.masked_equal(with_value(-999), -999), "masked"),
        (list(np.ma.masked_equal(with_value(-999), -999)), "masked"),
    ],
)
def test_bad_values_are_refused_before_any_round(lab, values, message):
    results = []
    with pytest.raises(hil.InputError, match=message):
        lab.aggregate(values, on_round=results.append)
    assert not results


def test_a_flagged_round_is_repeated_but_not_for_ever(lab):
    results = []
    clean = lab.aggregate(normal(), on_round=results.append)
    good = results[0]
    flagged = replace(
        good,
        faults=(Fault(Cause.CLIPPED, "access-point"),),
        signals=replace(good.signals, estimate=0 * good.signals.estimate),
    )

    def ending_in(outcomes):
        def run_jobs(jobs, _count, _goal):
            for job in jobs:
                while job.deliver(next(outcomes)):
                    pass

        return average(
            GivenValues(normal(), checked_request(lab.devices), lab.config.frame),
            run_jobs,
            None,
            {},
            lab.config,
        )

    repeated = ending_in(iter([flagged] * 11 + [good]))
    assert repeated.rounds == 12
    np.testing.assert_array_equal(repeated.mean, clean)
    with pytest.raises(hil.BenchError, match="clipped at access-point"):
        ending_in(iter([flagged] * 12 + [good]))
