import numpy as np
import pytest
from scipy import io, signal

from hil.errors import InputError
from hil.phy.detection import find_bursts
from hil.phy.detection.clipping import Clipping

RATE_HZ = 1e6


def shaped(symbols, oversampling=4, roll_off=0.35, tail=6):
    """Root-raised-cosine pulses, with `tail` quiet symbols at each end."""
    train = np.zeros((len(symbols) + 2 * tail) * oversampling, complex)
    train[tail * oversampling :: oversampling][: len(symbols)] = symbols
    edge = (abs(np.fft.fftfreq(len(train))) * oversampling - (1 - roll_off) / 2) / roll_off
    return np.fft.ifft(np.fft.fft(train) * np.cos(np.pi / 2 * edge.clip(0, 1))) * oversampling


def qpsk(rng, count):
    return np.exp(0.5j * np.pi * (rng.integers(4, size=count) + 0.5))


def bpsk(rng, count):
    return rng.choice([-1.0, 1.0], count)


def word(rng, symbols=64):
    pulses = shaped(qpsk(rng, symbols))
    return pulses * np.exp(2j * np.pi * 7 / 32 * np.arange(len(pulses)))


def repeating(rng):
    """Like the 802.11 long training field: two and a half periods of 64 samples."""
    bins = np.zeros(64)
    bins[np.r_[1:27, 38:64]] = bpsk(rng, 52)
    return np.tile(np.fft.ifft(bins), 3)[32:] * 64 / 52**0.5


def zadoff_chu(root, length):
    index = np.arange(length)
    return np.exp(-1j * np.pi * root * index * (index + 1) / length)


PILOTS = {
    "word": word,
    "white": lambda rng: qpsk(rng, 200),
    "bpsk": lambda rng: shaped(bpsk(rng, 100), tail=0),
    "rectangular": lambda rng: np.repeat(bpsk(rng, 63), 8) + 0j,
    "repeating": repeating,
    "periodic": lambda rng: np.tile(qpsk(rng, 16), 10),
    "zadoff-chu": lambda rng: zadoff_chu(25, 139),
    "chirp": lambda rng: zadoff_chu(1, 127),
    "barker": lambda rng: np.repeat([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], 4) + 0j,
    "padded": lambda rng: np.pad(qpsk(rng, 128), 100),
}
each_pilot = pytest.mark.parametrize("kind", PILOTS)


def noise(rng, antennas, count, level_db=0.0):
    return rng.normal(size=(antennas, count, 2)).view(complex)[..., 0] * 10 ** (level_db / 20) / 2**0.5


def add(samples, pilot, start, gains=1.0, cfo_hz=0.0, rate_hz=RATE_HZ):
    """Add a burst whose carrier phase is zero at its middle."""
    whole, pad = int(np.floor(start)), 1500
    burst = signal.fftconvolve(
        pilot, np.sinc(np.arange(-pad, pad + 1) - (start - whole)) * np.hanning(2 * pad + 1)
    )
    index = np.arange(len(burst)) + whole - pad
    burst *= np.exp(2j * np.pi * cfo_hz / rate_hz * (index - start - (len(pilot) - 1) / 2))
    inside = (index >= 0) & (index < samples.shape[1])
    samples[:, index[inside]] += np.outer(gains, burst[inside])
    return samples


def starts(bursts):
    return [burst.start for burst in bursts]


@each_pilot
def test_a_burst_is_measured_under_an_offset_and_dc(kind):
    rng = np.random.default_rng(1)
    pilot, gains = PILOTS[kind](rng), np.array([1, 0.5j, -0.8])
    samples = add(noise(rng, 3, 2500, -30) + 4 - 2j, pilot, 700.3, gains, -37e3)
    (burst,) = find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=60e3)
    assert burst.exact_start == pytest.approx(700.3, abs=0.05)
    assert burst.cfo_hz == pytest.approx(-37e3, abs=150)
    assert burst.snr_db == pytest.approx(30 + 10 * np.log10(np.mean(abs(np.outer(gains, pilot)) ** 2)), abs=1)
    np.testing.assert_allclose(burst.channel, gains, atol=0.03)
    assert not burst.clipped


@each_pilot
def test_back_to_back_bursts_40_db_apart_fill_the_capture(kind):
    rng = np.random.default_rng(2)
    pilot = PILOTS[kind](rng)
    levels_db = [0, 40, 0, 0, 30, 35, 5]
    samples = noise(rng, 1, len(levels_db) * len(pilot), -20)
    for index, level_db in enumerate(levels_db):
        gain = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random())
        add(samples, pilot, index * len(pilot), gain, rng.uniform(-20e3, 20e3))
    found = find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=30e3)
    assert starts(found) == [index * len(pilot) for index in range(len(levels_db))]


@each_pilot
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_noiseless_burst_is_found_once_at_any_scale(kind, scale):
    pilot = PILOTS[kind](np.random.default_rng(3))
    samples = add(np.zeros((1, 2000), complex), pilot, 500.4, scale, 3e3)
    (burst,) = find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=20e3)
    assert burst.exact_start == pytest.approx(500.4, abs=0.01)
    assert abs(burst.channel[0]) == pytest.approx(scale, rel=0.01)
    assert starts(find_bursts(pilot[None] * scale, pilot, RATE_HZ, max_cfo_hz=20e3)) == [0]


def clutter(rng, antennas, count):
    """Captures without a burst, by name."""
    steering = noise(rng, antennas, 1)
    tone = steering * np.exp(2j * np.pi * rng.uniform(-0.3, 0.3) * np.arange(count))
    floor = noise(rng, antennas, count, -30)
    gate = np.arange(count) // 700 % 2
    return {
        "silence": np.zeros((antennas, count), complex),
        "dc": np.full((antennas, count), 0.3 + 0.1j),
        "noise": floor,
        "tone": tone,
        "noisy tone": tone + floor,
        "keyed tone": tone * gate + floor,
        "impulses": floor + steering * (rng.random(count) < 0.003) * 30,
        "qpsk": steering * word(rng, count // 4)[:count] * gate + floor,
        "bpsk": steering * shaped(bpsk(rng, count // 4), tail=0) + floor,
    }


@pytest.mark.slow
@each_pilot
@pytest.mark.parametrize("antennas", [1, 4])
def test_nothing_is_found_where_there_is_no_burst(kind, antennas):
    rng = np.random.default_rng(4)
    pilot = PILOTS[kind](rng)
    for name, samples in clutter(rng, antennas, 4000).items():
        if (kind, name) != ("barker", "bpsk"):  # thirteen bits do turn up in random data
            assert find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=50e3) == [], name


def test_a_tone_is_not_taken_for_echoes_of_a_pilot_with_a_line_spectrum():
    rng = np.random.default_rng(102)
    pilot = np.tile(qpsk(rng, 64), 2)
    tone = np.exp(-2j * np.pi * 0.13727 * np.arange(600))
    assert find_bursts(np.outer([1, 0.1], tone) + noise(rng, 2, 600, -30), pilot, RATE_HZ) == []


def test_a_train_of_bpsk_bursts_gives_its_offset():
    rng = np.random.default_rng(5)
    pilot = PILOTS["bpsk"](rng)
    train = np.tile(pilot, 40) * np.exp(2j * np.pi * 9e3 / 3e6 * np.arange(16_000))
    found = find_bursts(train + noise(rng, 1, 16_000, -25), pilot, 3e6)
    assert starts(found) == list(range(0, 16_000, 400))
    assert np.median([burst.cfo_hz for burst in found]) == pytest.approx(9e3, abs=10)
    assert np.median([burst.snr_db for burst in found]) == pytest.approx(25, abs=0.3)


@pytest.mark.parametrize("kind", ["periodic", "repeating", "zadoff-chu"])
def test_a_seamless_train_is_divided_at_its_edges(kind):
    rng = np.random.default_rng(6)
    pilot = PILOTS[kind](rng)
    samples = add(noise(rng, 1, 2000, -25), np.tile(pilot, 6), 300, cfo_hz=900)
    assert starts(find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=30e3)) == [
        300 + k * len(pilot) for k in range(6)
    ]


@pytest.mark.parametrize(("snr_db", "antennas"), [(0, 1), (20, 4), (60, 1)])
def test_the_offset_reaches_the_cramer_rao_bound(snr_db, antennas):
    rng = np.random.default_rng(7)
    pilot, errors = word(rng), []
    for _ in range(100):
        cfo_hz = rng.uniform(-10e3, 10e3)
        samples = add(noise(rng, antennas, 500, -snr_db), pilot, 80 + rng.random(), np.ones(antennas), cfo_hz)
        (burst,) = find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=10e3)
        errors.append(burst.cfo_hz - cfo_hz)
    power, time_s = abs(pilot) ** 2, np.arange(len(pilot)) / RATE_HZ
    spread = power @ (time_s - np.average(time_s, weights=power)) ** 2
    bound_hz = (8 * np.pi**2 * antennas * 10 ** (snr_db / 10) * spread) ** -0.5
    assert np.sqrt(np.mean(np.square(errors))) / bound_hz == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("antennas", "snr_db"), [(1, -6), (4, -10), (40, -16)])
def test_an_array_finds_a_word_below_the_noise(antennas, snr_db):
    rng = np.random.default_rng(8)
    pilot = word(rng)
    for _ in range(20):
        start, gains = rng.uniform(0, 1100), np.exp(2j * np.pi * rng.random(antennas))
        samples = add(noise(rng, antennas, 1500, -snr_db), pilot, start, gains)
        (burst,) = find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=0)
        assert burst.exact_start == pytest.approx(start, abs=0.7)
        assert burst.cfo_hz == 0


@pytest.mark.parametrize("kind", ["word", "repeating"])
def test_echoes_make_one_burst_and_do_not_pull_the_offset(kind):
    rng = np.random.default_rng(9)
    pilot, samples = PILOTS[kind](rng), noise(rng, 1, 1500, -30)
    for delay, gain in [(0, 1), (1.5, 0.5j), (4, -0.6), (6.3, 0.5 + 0.2j), (8, 0.3)]:
        add(samples, pilot, 400 + delay, gain, 12e3)
    (burst,) = find_bursts(samples, pilot, RATE_HZ)
    assert burst.start == pytest.approx(400, abs=1)
    assert burst.cfo_hz == pytest.approx(12e3, abs=25)
    assert burst.snr_db > 28


def test_a_far_echo_of_a_repeating_pilot_leaves_no_ghost():
    rng = np.random.default_rng(10)
    pilot = repeating(rng)
    samples = add(add(noise(rng, 2, 1500, -40), pilot, 400, [1, 1j]), pilot, 435, [0.4, -0.3])
    assert starts(find_bursts(samples, pilot, RATE_HZ)) == [400]


@pytest.mark.parametrize(("length", "antennas"), [(80, 1), (96, 4)])
def test_a_stretch_of_the_pilot_among_data_is_no_burst_wherever_it_begins(length, antennas):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        pilot, first = repeating(rng), rng.integers(161 - length)
        data = noise(rng, 1, 500)
        data[0, 200 : 200 + length] = pilot[first : first + length]
        samples = data + noise(rng, antennas, 500, -30)
        assert find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=0) == [], seed


def test_bursts_that_overlap_by_a_third_are_both_found():
    rng = np.random.default_rng(11)
    pilot = qpsk(rng, 300)
    samples = add(add(noise(rng, 1, 1500, -20), pilot, 400, 30, 5e3), pilot, 600, 1, -8e3)
    assert starts(find_bursts(samples, pilot, RATE_HZ)) == [400, 600]


@pytest.mark.parametrize("cut", [16, 40, 64, 100])
@pytest.mark.parametrize("kind", ["repeating", "periodic"])
def test_a_burst_cut_by_the_edge_is_not_reported(kind, cut):
    rng = np.random.default_rng(12)
    pilot, samples = PILOTS[kind](rng), noise(rng, 1, 1200, -30)
    for start in (-cut, 500, 1200 - len(pilot) + cut):
        add(samples, pilot, start)
    assert starts(find_bursts(samples, pilot, RATE_HZ)) == [500]


def test_dead_and_noisy_antennas_do_not_hide_a_burst():
    rng = np.random.default_rng(13)
    pilot = word(rng)
    samples = add(noise(rng, 3, 1500, -20) * [[0], [1], [1e3]], pilot, 300.25, [0, 1, 0], 4e3)
    (burst,) = find_bursts(samples, pilot, RATE_HZ)
    assert burst.exact_start == pytest.approx(300.25, abs=0.05)


def test_chunks_neither_lose_nor_repeat_a_burst(monkeypatch):
    monkeypatch.setattr("hil.phy.detection.bursts._CHUNK_VALUES", 2000)
    rng = np.random.default_rng(14)
    pilot, samples = qpsk(rng, 100), noise(rng, 1, 12_000, -20)
    expected = [0, 1900, 2000, 3950, 5999, 8025, 9901, 10_001, 11_900]
    for start in expected:
        add(samples, pilot, start)
    assert starts(find_bursts(samples, pilot, RATE_HZ, max_cfo_hz=0)) == expected


@pytest.mark.parametrize("full_scale", [2048, None])
def test_only_the_clipped_burst_is_flagged(full_scale):
    rng = np.random.default_rng(15)
    pilot = word(rng)
    samples = add(add(noise(rng, 1, 2000, 10), pilot, 200, 800), pilot, 1000, 3000)
    counts = samples.view(float).round().clip(-2048, 2047).view(complex)
    found = find_bursts(counts, pilot, RATE_HZ, full_scale=full_scale)
    assert [(burst.start, burst.clipped) for burst in found] == [(200, False), (1000, True)]


def converted(rng, pilot, bits, beyond):
    """Noisy counts in which just `beyond` values overshoot the converter's range; with 0, none comes near."""
    parts = add(noise(rng, 1, 1000, -30), pilot, 300, 1, 3e3).view(float)
    half, sizes = 1 << (bits - 1), np.sort(abs(parts), axis=None)
    scale = half / sizes[-beyond] if beyond else 0.95 * half / sizes[-1]
    return (parts * scale).round().clip(-half, half - 1).view(complex)


@pytest.mark.parametrize(("bits", "beyond"), [(12, 1), (12, 3), (14, 1), (16, 2), (8, 5)])
@pytest.mark.parametrize("scale", [1, 16, 1 / 2047])
def test_light_clipping_shows_at_a_converters_limits_on_any_scale(bits, beyond, scale):
    rng = np.random.default_rng(18)
    pilot = word(rng)
    for count in (beyond, 0):
        (burst,) = find_bursts((converted(rng, pilot, bits, count) * scale).astype("c8"), pilot, RATE_HZ)
        assert burst.clipped == (count > 0)


def test_light_clipping_of_floats_shows_as_equal_peaks():
    rng = np.random.default_rng(19)
    pilot = word(rng)
    parts = add(noise(rng, 1, 1000, -30), pilot, 300, 1, 3e3).view(float)
    limit = np.sort(abs(parts), axis=None)[-3]
    assert find_bursts(parts.clip(-limit, limit).view(complex), pilot, RATE_HZ)[0].clipped


def test_symbols_that_are_all_at_the_limits_are_clipped_but_a_few_clean_levels_are_not():
    pilot = qpsk(np.random.default_rng(22), 200)
    samples = np.pad(pilot, 50)
    saturated = (5000 * samples).view(float).clip(-2048, 2047).view(complex)
    assert find_bursts(saturated, pilot, RATE_HZ, max_cfo_hz=0)[0].clipped
    keyed = np.where(pilot.real > 0, 2047.0, 100.0)
    assert not find_bursts(np.pad(keyed, 50), keyed, RATE_HZ, max_cfo_hz=0)[0].clipped


def test_a_peak_that_only_happens_to_be_a_converters_limit_is_not_clipping():
    rng = np.random.default_rng(20)
    pilot = word(rng)
    assert not find_bursts(converted(rng, pilot, 8, 1), pilot, RATE_HZ)[0].clipped
    counts = converted(rng, pilot, 12, 1)
    counts[0, 900] = 2500
    assert not find_bursts(counts, pilot, RATE_HZ)[0].clipped


@pytest.mark.parametrize(
    "top",
    [
        [*np.linspace(0.6, 0.9999, 30), 1, 1, 1],  # a crest that the other values come close to
        [*np.repeat(np.arange(20, 40), 2), 41, 41, 41],  # coarse counts, which tie everywhere
        [*range(-60, 120), *[126] * 5, *[127] * 4],  # fewer at an 8-bit limit than just below it
    ],
)
def test_equal_peaks_that_the_other_values_explain_are_not_clipping(top):
    burst = np.array([top], complex)
    assert not Clipping(burst, None).is_in(burst)


@pytest.mark.parametrize("amplitude", [None, 100, 127, 2047, 2048, 32767])
def test_a_constant_envelope_is_not_clipping(amplitude):
    rng = np.random.default_rng(21)
    for pilot in (
        np.exp(2j * np.pi * rng.random(3000)),
        np.exp(1j * np.pi * np.arange(256) ** 2 / 256),
        qpsk(rng, 99),
    ):
        samples = np.pad(pilot, 50)
        (burst,) = find_bursts(
            (samples * amplitude).round() if amplitude else samples, pilot, RATE_HZ, max_cfo_hz=0
        )
        assert not burst.clipped


def test_the_samples_are_left_as_they_were():
    pilot = word(np.random.default_rng(16)).astype(np.complex64)
    samples = pilot[None].copy()
    find_bursts(samples, pilot, RATE_HZ)
    np.testing.assert_array_equal(samples[0], pilot)


def test_a_capture_shorter_than_the_pilot_holds_no_burst():
    pilot = word(np.random.default_rng(17))
    assert find_bursts(pilot[None, :100], pilot, RATE_HZ) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pilot": np.ones(50)}, "constant"),
        ({"pilot": np.zeros(50)}, "constant"),
        ({"pilot": np.arange(3)}, "8 samples"),
        ({"samples": np.full((1, 99), np.nan)}, "not finite"),
        ({"sample_rate_hz": 0}, "sample rate"),
        ({"max_cfo_hz": -1}, "carrier offset"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"samples": np.zeros((1, 99)), "pilot": zadoff_chu(1, 31), "sample_rate_hz": RATE_HZ}
    with pytest.raises(InputError, match=message):
        find_bursts(**arguments | change)


@pytest.mark.parametrize("name", ["mimo_60_145_try_2.mat", "mimo_60_145_try_3.mat"])
def test_the_renew_captures_hold_exactly_two_pilots(shared_data, name):
    samples = io.loadmat(shared_data / "renew" / name)["rx_vec_iris"]
    assert starts(find_bursts(samples, np.load(shared_data / "renew/pilot.npy"), 5e6)) == [78, 237]
