import numpy as np
import pytest
from scipy.special import j0

from sim_backend.channel import Channel
from sim_backend.meter import Meter, received_w
from sim_backend.settings import Settings


def draw(number=0, **settings):
    settings = Settings(**settings)
    return Channel(settings, number, 0.0, np.zeros(settings.devices))


def test_uplink_sums_h_b_and_downlink_is_h_transposed(make_bench):
    bench = make_bench(antennas=3, distances_m=(1.0, 2.0))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 200)) + 1j * rng.normal(size=(3, 200))
    assert bench.send(0, 2, x)[0] == pytest.approx(bench.channel[:, 1] @ x, abs=1e-6)
    bench.radios[2].transmit(bench.radios[2].now() + 1000, x[1:2])
    assert bench.send(1, 0, x[0]) == pytest.approx(bench.channel @ x[:2], abs=1e-6)


def test_no_radio_hears_itself_and_devices_do_not_hear_each_other(make_bench, tone):
    bench = make_bench(distances_m=(1.0, 1.0))
    assert not bench.send(0, 0, tone(0.1, 50)).any()
    assert not bench.send(1, 2, tone(0.1, 50)).any()


def test_path_loss_and_rician_factor():
    power = np.abs(draw(distances_m=(10.0,) * 20_000, antennas=2).response(0)) ** 2
    assert power.mean() == pytest.approx(1e-6, rel=0.02)
    assert power.var() / power.mean() ** 2 == pytest.approx((1 + 2 * 5) / (1 + 5) ** 2, rel=0.04)


def test_line_of_sight_is_a_linear_array():
    gains = draw(rician_factor=1e9).response(0)
    steps = gains[1:] / gains[:-1]
    assert steps == pytest.approx(np.tile(steps[0] / np.abs(steps[0]), (3, 1)), abs=1e-3)
    assert np.ptp(np.angle(steps[0])) > 0.1


def test_doppler_decorrelates_as_the_bessel_function():
    settings = {"distances_m": (10.0,) * 4000, "antennas": 2, "rician_factor": 0.0}
    channel = draw(doppler_hz=10.0, **settings)
    assert channel.response(0) == pytest.approx(draw(**settings).response(0))
    for lag_s in (0.0, 0.02, 0.06):
        correlation = np.mean(channel.response(1e6 * (1 + lag_s)) * channel.response(1e6).conj()) / 1e-6
        assert correlation == pytest.approx(j0(2 * np.pi * 10 * lag_s), abs=0.04)


@pytest.mark.parametrize(("source", "receiver"), [(0, 1), (1, 0)])
def test_doppler_changes_the_gain_within_a_burst(make_bench, source, receiver):
    bench = make_bench(doppler_hz=200.0, rician_factor=0.0)
    start = bench.world.now + 1000
    heard = bench.send(source, receiver, np.ones(5000))[0, ::500]
    expected = [bench.world.air.channels.uplink.response(start + n)[0, 0] for n in range(0, 5000, 500)]
    assert heard == pytest.approx(expected, abs=1e-5)
    assert np.std(heard) > 0.005


def test_multipath_keeps_the_mean_gain_and_has_its_delay_spread():
    channel = draw(distances_m=(10.0,) * 10_000, delay_spread_s=1e-6)
    near, far = channel.response(0, 0.0), channel.response(0, 10e3)
    assert np.mean(np.abs(near) ** 2) == pytest.approx(1e-6, rel=0.03)
    decorrelation = 1 - np.abs(np.vdot(near, far)) ** 2 / (np.vdot(near, near) * np.vdot(far, far)).real
    assert np.sqrt(decorrelation) / (2 * np.pi * 10e3) == pytest.approx(1e-6, rel=0.05)


@pytest.mark.parametrize(("source", "receiver"), [(0, 1), (1, 0)])
def test_multipath_is_reciprocal_and_counts_in_the_energy(make_bench, tone, source, receiver):
    bench = make_bench(delay_spread_s=1e-6)
    gain = bench.world.air.channels.uplink.response(0, 200e3)[0, 0]
    sent = tone(0.2, 5000)
    assert bench.send(source, receiver, sent)[0, 50:-50] == pytest.approx(gain * sent[50:-50], abs=2e-5)
    bench.world.settle_energy()
    assert bench.world.ledger.received_j[receiver] == pytest.approx(abs(gain) ** 2 * 0.25e-3 * 5e-3, rel=0.01)


def test_snapshots_repeat_and_a_change_holds_from_now(make_bench):
    bench = make_bench(snapshots=np.array([0.1, 0.2j]).reshape(2, 1, 1))
    access_point, device = bench.radios
    access_point.transmit(0, np.ones((1, 400), np.complex64))
    for change in (bench.world.next_channel, bench.world.next_channel, lambda: bench.world.block(1, 20)):
        bench.wait(100)
        change()
    assert device.capture(0, 400)[0][0] == pytest.approx(np.repeat([0.1, 0.2j, 0.1, 0.01], 100), abs=1e-6)


@pytest.mark.parametrize(("fading", "changes"), [("fixed", False), ("per-round", True)])
def test_only_per_round_fading_draws_anew(make_bench, fading, changes):
    bench = make_bench(fading=fading)
    before = bench.channel
    bench.world.next_channel()
    assert (before != bench.channel).any() == changes


def test_energy_counts_what_has_left_and_survives_forgetting(make_bench, tone):
    bench = make_bench(antennas=2)
    beam = np.array([1, 1j])[:, None] * tone(0.1, 1000)
    for _ in range(2):  # overlapping bursts add in amplitude
        bench.radios[0].transmit(0, beam)
    incident_w = abs(bench.channel[:, 0] @ [1, 1j]) ** 2 * 1e-3
    assert received_w(bench.world, bench.stations[1], 0, 1000) == pytest.approx([incident_w], rel=1e-5)
    for wait, duration_s in ((400, 4e-4), (10**7, 1e-3)):
        bench.wait(wait)
        bench.world.settle_energy()
        assert bench.world.ledger.radiated_j == pytest.approx([2e-3 * duration_s, 0], rel=1e-5)
        assert bench.world.ledger.received_j == pytest.approx([0, incident_w * duration_s], rel=1e-5, abs=0)


def test_meter_reads_the_latest_burst_with_its_error(make_bench, tone):
    bench = make_bench(meter_error_db=0.1, counter_offsets=True)
    meter = Meter(bench.world)
    assert meter.radiated_dbm(bench.stations[0], 0) < -190
    bench.send(0, 1, tone(0.2, 2000, 1.0))
    bench.send(0, 1, tone(0.2, 2000, 0.1))
    bench.wait(500_000)
    radiated = [meter.radiated_dbm(bench.stations[0], 0) for _ in range(300)]
    assert (np.mean(radiated), np.std(radiated)) == pytest.approx((-20, 0.1), abs=0.02)
    incident = np.mean([meter.incident_dbm(bench.stations[1], 0) for _ in range(300)])
    assert incident == pytest.approx(-20 + 20 * np.log10(abs(bench.channel[0, 0])), abs=0.02)
