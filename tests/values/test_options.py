"""`aggregate` on model updates and sensor readings, with each of its options."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import hil
from tests.support.bench import access_point_of, causes, decibels, simulation_of, views_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WEIGHTS = np.array([8.0, 4.0, 2.0, 1.0])


def alike(*shape, seed=0):
    """Four devices' values, with half of their variance in common."""
    generator = np.random.default_rng(seed)
    return (generator.standard_normal(shape) + generator.standard_normal((4, *shape))) / np.sqrt(2)


READINGS = (5 + alike(8000)).clip(1, 9)


@pytest.fixture(scope="module")
def lab():
    with hil.Testbed("lab") as bench:
        bench.run(10)
        yield bench


@pytest.fixture(scope="module")
def weak():
    with hil.Testbed("lab", {"link.power_dbm": 10}) as bench:
        bench.run(16)
        yield bench


def checked_error(bench, values, true, margin_db=0.5, **options):
    mse = np.mean(np.abs(bench.aggregate(values, **options) - true) ** 2)
    assert bench.last_aggregation.measured_mse == pytest.approx(mse)
    assert abs(decibels(mse / bench.last_aggregation.predicted_mse)) < margin_db
    return mse


def test_each_layer_has_an_error_in_proportion_to_its_own_size(lab):
    scales = {"first": 1e-4, "second": 1e-2, "third": 1.0}
    layers = {
        name: scale * alike(20, 30, seed=n).astype(np.float32)
        for n, (name, scale) in enumerate(scales.items())
    }
    found = lab.aggregate([{name: [rows[k]] for name, rows in layers.items()} for k in range(4)])
    assert lab.last_aggregation.rounds == 1
    assert {(each.dtype.name, each.shape) for (each,) in found.values()} == {("float32", (20, 30))}
    errors_db = [
        decibels(np.var(found[name][0] - rows.mean(axis=0)) / rows.var()) for name, rows in layers.items()
    ]
    assert errors_db == pytest.approx([-26.5] * 3, abs=1)


@pytest.mark.parametrize(
    ("options", "true", "most_mse"),
    [
        ({"weights": WEIGHTS}, np.average(READINGS, 0, WEIGHTS), 0.007),
        ({"weights": WEIGHTS, "unbiased": True}, np.average(READINGS, 0, WEIGHTS), 0.007),
        ({"weights": [1, 0, 0, 3], "function": "sum"}, READINGS[0] + 3 * READINGS[3], 0.15),
        ({"function": "geometric_mean"}, READINGS.prod(axis=0) ** 0.25, 0.004),
        ({"function": "geometric-mean", "value_range": (1, 9)}, READINGS.prod(axis=0) ** 0.25, 0.1),
        ({"value_range": (1, 9)}, READINGS.mean(axis=0), 0.05),
    ],
)
def test_each_option_gives_its_answer_with_the_predicted_error(lab, options, true, most_mse):
    assert checked_error(lab, READINGS, true, **options) < most_mse


def test_votes_and_bins_come_back_exact_on_a_good_link(lab):
    values, bins = READINGS[:, :60].reshape(4, 6, 10), {"value_range": (1, 9), "bins": 8}
    counts = lab.aggregate(values, function="histogram", **bins)
    true = [np.histogram(column, 8, (1, 9))[0] for column in READINGS[:, :60].T]
    assert (counts.dtype.kind, counts.shape, counts.reshape(60, 8).tolist()) == (
        "i",
        (6, 10, 8),
        np.array(true).tolist(),
    )
    totals = lab.aggregate(values, function="histogram", weights=[2, 2, 3, 3], **bins)
    assert totals.sum(axis=-1) == pytest.approx(10, abs=0.5)
    assert np.array_equal(totals > 0, counts > 0)
    for name in ("median", "min", "max"):
        checked_error(lab, values, getattr(np, name)(values, axis=0), function=name, **bins)
        assert np.array_equal(lab.last_aggregation.mean, getattr(np, name)(np.floor(values) + 0.5, axis=0))
    signs = np.sign(values - 5)
    assert np.array_equal(lab.aggregate(values - 5, function="majority"), np.sign(signs.sum(axis=0)))
    assert np.array_equal(lab.aggregate(values > 5, function="majority", weights=[1, 1, 1, 4]), values[3] > 5)
    assert (lab.last_aggregation.mean.dtype, lab.last_aggregation.side_share) == (bool, 0)


def test_an_extreme_is_found_however_light_its_device(lab):
    values = np.tile([[20.0], [21], [22], [39]], 200)
    assert set(lab.aggregate(values, function="max", value_range=(0, 40), weights=[612, 302, 190, 1])) == {
        38.75
    }


def test_a_beam_that_misses_is_not_hidden_by_what_idle_devices_receive(lab):
    results, recovery = [], lab._controller._recovery
    lab.aggregate(READINGS[:1], results.append, devices=["device-1"])
    sender, *idle = results[0].devices
    assert sum(each.received_w for each in idle) > 0.2 * sender.designed_w
    recovery._watch_beam(
        replace(results[0], devices=(replace(sender, received_w=0.6 * sender.designed_w), *idle))
    )
    assert recovery._weak_beams == 1


def test_a_sum_that_outgrows_its_type_comes_back_in_double_precision(lab):
    found = lab.aggregate([{"a": np.full(4, 300, np.float16)}] * 4, function="sum", weights=[100] * 4)
    assert found["a"].tolist() == [120_000] * 4


def test_weights_in_the_place_of_on_round_are_refused(lab):
    with pytest.raises(hil.InputError, match="by name"):
        lab.aggregate(READINGS, WEIGHTS)


@pytest.mark.slow
def test_on_a_weak_link_their_mistakes_are_predicted(weak):
    votes = READINGS - 5
    assert checked_error(weak, votes, np.sign(np.sign(votes).sum(axis=0)), function="majority") > 0.1
    values = READINGS[:, :2000]
    checked_error(
        weak, values, np.median(values, axis=0), margin_db=1, function="median", value_range=(1, 9), bins=8
    )


def test_unbiased_undoes_the_shrinking_of_a_weak_link(weak):
    values, results = alike(200_000), []
    true = values.mean(axis=0)
    assert weak.aggregate(values[:, :8000]) @ true[:8000] / np.sum(true[:8000] ** 2) == pytest.approx(
        0.53, abs=0.03
    )
    checked_error(weak, values, true, unbiased=True, on_round=results.append)
    assert weak.last_aggregation.mean @ true / (true @ true) == pytest.approx(
        1, abs=0.02
    )  # it scatters by 1 %
    assert 0 < decibels(np.mean([each.measured_mse for each in results]) / results[0].optimal_mse) < 1


@pytest.mark.slow
def test_unbiased_holds_on_single_pilots_and_with_a_scheme_that_is_not_refitted():
    world = {
        "link.power_dbm": 12,
        "corrections.channel_averaging": False,
        "sim.devices": 2,
        "frame.data_symbols": 1024,
    }
    values, results = np.tile(alike(200_000)[0], (2, 1)), []
    with hil.Testbed("ideal", world) as bench:
        found = bench.aggregate(values, results.append, unbiased=True)
    assert found @ values[0] / (values[0] @ values[0]) == pytest.approx(1, abs=0.02)
    assert np.mean([each.signals.pieces[0].gain_var for each in results]) < 0.02
    with hil.Testbed("ideal", world | {"corrections.harvest_refit": False}) as bench:
        bench.aggregate(values[:, :8000], (results := []).append, unbiased=True)
    assert np.abs(
        [each.signals.combiner.conj() @ each.signals.uplink * each.signals.coefficients for each in results]
    ) == pytest.approx(1, abs=1e-6)


def test_a_device_with_a_tiny_weight_is_still_heard(lab):
    results = []
    checked_error(
        lab,
        READINGS,
        np.average(READINGS, 0, [1, 1, 1, 1e-4]),
        weights=[1, 1, 1, 1e-4],
        on_round=results.append,
    )
    assert results[0].signals.pieces[0].gains[3] == pytest.approx(4e-4 / 3, rel=0.1)


def test_one_reading_crosses_the_air_only_with_a_range(lab, caplog):
    readings, results = [20.5, 21.0, 19.0, 23.5], []
    with caplog.at_level(logging.WARNING):
        found = lab.aggregate(readings, results.append, value_range=(0, 40))
        assert (type(found), lab.last_aggregation.side_share, caplog.text) == (float, 0, "")
        assert results[0].signals.estimate.size == 4096
        assert 0 < abs(found - 21) < 3 * lab.last_aggregation.predicted_mse**0.5 < 0.06
        lab.aggregate(alike(22))
        assert caplog.text == ""
        assert lab.aggregate(readings) == 21
    assert "control link" in caplog.text
    assert (lab.last_aggregation.side_share, lab.last_aggregation.predicted_mse) == (1, 0)


def test_repeats_lower_the_error_far_below_the_shrinking_of_one_round(weak):
    values = np.tile(np.sign(alike(200)[0]), (4, 1))
    assert checked_error(weak, values, values[0], margin_db=1.5, value_range=(-1, 1)) < 0.012


@pytest.mark.slow
def test_a_subset_does_as_well_as_a_bench_of_its_own_from_its_first_round(tmp_path):
    channels = np.random.default_rng(0).standard_normal((4, 8)).view(complex) * [1e-4, 3e-3, 1e-4, 2e-3]
    values, errors, results = alike(8000), [], []
    for name, columns, near in (("all", [0, 1, 2, 3], ["device-4", "device-2"]), ("near", [3, 1], None)):
        np.save(tmp_path / f"{name}.npy", channels[:, columns])
        with hil.Testbed("lab", {"sim.channels": str(tmp_path / f"{name}.npy")}) as bench:
            assert (bench.run(3).measured_mse > 0.03) == (name == "all")
            true = np.average(values[:2], 0, [2, 1])
            errors.append(
                checked_error(bench, values[:2], true, devices=near, weights=[2, 1], on_round=results.append)
            )
            if near:  # the gain comes back up for the far ones at once, and not as the near ones' peaks fade
                low_db = access_point_of(bench).transceiver.rx.gain_db
                bench.aggregate(values[:2, :100], devices=["device-1", "device-3"])
                assert access_point_of(bench).transceiver.rx.gain_db > low_db + 10
    assert abs(decibels(errors[0] / errors[1])) < 0.5
    assert [result.valid for result in results] == [True, True]
    assert results[0].optimal_mse == pytest.approx(results[1].optimal_mse, rel=0.01)
    assert [(each.averaged, each.spent_j > 0) for each in results[0].devices] == [
        (False, False),
        (True, True),
    ] * 2


@pytest.mark.slow
def test_a_device_that_takes_no_part_corrupts_nothing_and_is_not_starved():
    with hil.Testbed(
        "lab", {"sim.devices": 2, "frame.data_symbols": 256, "harvester.threshold_dbm": -45}
    ) as bench:
        bench.run(1)
        efficiency = views_of(bench)[1].energy.efficiency
        simulation_of(bench).scene.block(2, 25)
        bench.aggregate(alike(2000)[:1], devices=["device-1"])
        assert views_of(bench)[1].energy.efficiency == efficiency
        simulation_of(bench).scene.block(2, 200)
        bench.aggregate(alike(2000)[:1], devices=["device-1"])
        assert bench.last_aggregation.rounds == 4


@pytest.mark.slow
def test_a_retune_that_only_an_idle_device_shows_still_flags_the_round():
    with hil.Testbed("lab", {"sim.devices": 2, "frame.data_symbols": 256}) as bench:
        bench.run(4)
        simulation_of(bench).scene.retune(2)
        bench.aggregate(alike(500)[:1], (results := []).append, devices=["device-1"])
    assert causes(results[0]) == {("phase_jump", "device-2")}


def models(**changes):
    return [{"fc": {"w": np.ones((2, 3)), "b": np.ones(3)} | (changes if k == 2 else {})} for k in range(4)]


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (models(b=[1, np.nan, 1]), {}, r"device-3's values\[2\]\['fc'\]\['b'\]\[1\] is nan"),
        (models(w=np.ones((3, 2))), {}, r"device-3 has the shape \(3, 2\) in its layer \['fc'\]\['w'\]"),
        (models(extra=1), {}, r"device-3 has the layer \['fc'\]\['extra'\]"),
        (models(b={}), {}, r"device-3 has no layer \['fc'\]\['b'\]"),
        (
            models(b=None),
            {},
            r"device-3's values\[2\]\['fc'\]\['b'\] must be real or complex numbers, not None",
        ),
        (models()[0], {}, "is a dict"),
        (models(b=[1, 1, 3]), {"value_range": (0, 2)}, r"device-3.*\[2\] is 3, outside"),
        ([1, 1, 1 - 3j, 1], {"value_range": (0, 2)}, "device-3.*outside"),
        (models(b=[1, 0, 1]), {"function": "geometric-mean"}, "device-3.*not above 0"),
        ([1, 1, 1j, 1], {"function": "majority"}, "device-3.*is complex"),
        ([1] * 4, {"function": "geometric-mean", "value_range": (0, 2)}, "above 0"),
        ([1] * 4, {"function": "mode"}, "Choose mean"),
        ([1] * 4, {"function": "median"}, "needs a value_range"),
        ([1] * 4, {"bins": 4}, "Leave them out"),
        ([1] * 4, {"function": "max", "value_range": (0, 2), "bins": 129}, "from 2 to 128"),
        ([1] * 4, {"value_range": (2, 0)}, "low then high"),
        ([1] * 4, {"value_range": (0, np.inf)}, "finite"),
        ([1] * 4, {"value_range": 2}, "two finite"),
        ([1] * 4, {"weights": [0] * 4}, "above 0"),
        ([1] * 4, {"weights": [1e308] * 4}, "finite"),
        ([1] * 4, {"weights": [1, 2]}, "one number for each of device-1, device-2"),
        ([1] * 4, {"weights": dict.fromkeys("abcd", 1)}, "must be a list"),
        ([1] * 4, {"weights": 3}, "must be a list"),
        ([1] * 4, {"unbiased": "no"}, "True or False"),
        ([1] * 4, {"devices": ["device-1"]}, "with 1 devices"),
        ([1], {"devices": "device-1"}, "a list"),
        ([1, 2], {"devices": {"device-1", "device-2"}}, "a list"),
        ([1], {"devices": [0]}, "The bench has device-1"),
        ([1, 1], {"devices": ["device-1"] * 2}, "twice"),
    ],
)
def test_bad_input_names_its_cause_before_any_round(lab, values, options, cause):
    results = []
    with pytest.raises(hil.InputError, match=cause):
        lab.aggregate(values, results.append, **options)
    assert not results
