import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from hil.config import PRESETS, load_config
from hil.config.schema import ACCESS_POINT
from hil.errors import InputError
from hil.protocol.faults import Cause, Fault
from hil.records.report import device_charts, error_charts, facts, wording
from hil.records.report.canvas import Panel, chart_style
from hil.records.report.configuration import differences, nearest_preset
from hil.records.report.digest import digest
from hil.records.report.intervals import mean_interval
from hil.records.report.page import draw_charts, render
from tests.records.conftest import FIXTURES

CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1400,1000"
)
PROBE = """<script>onload = () => document.body.textContent = JSON.stringify({
    images: [...document.images].map(image => image.naturalWidth),
    columns: [...document.querySelectorAll("h3")].slice(0, 2).map(title => title.getBoundingClientRect()),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    fetched: performance.getEntriesByType("resource").length,
    cells: [...document.querySelectorAll("td")].map(cell => cell.textContent),
    markup: document.querySelectorAll("td *").length,
})</script>"""
PHONE_PX = 390
# A window cannot be as narrow as a phone, but a frame can.
PHONE_PROBE = r"""<script>
function measure(page) {
    page.querySelectorAll("details").forEach(each => each.open = true);
    const width = page.documentElement.clientWidth, broken = [];
    const cut = [...page.body.querySelectorAll("*")].filter(each =>
        each.getBoundingClientRect().right > width || each.scrollWidth > each.clientWidth + 1);
    const cells = [...page.querySelectorAll("td")].filter(cell => cell.offsetWidth);
    for (const text of cells.map(cell => cell.firstChild)) {
        for (const number of text.data.matchAll(/(?<=^|[ [])[−+]?\d[\d.]*/g)) {
            const range = page.createRange();
            range.setStart(text, number.index);
            range.setEnd(text, number.index + number[0].length);
            if (range.getClientRects().length > 1) broken.push(number[0]);
        }
    }
    const unlabelled = cells.filter(cell => !cell.closest("table").tHead?.offsetHeight
        && cell.parentNode.querySelectorAll("td").length > 1
        && getComputedStyle(cell, "::before").content == "none");
    return {width, broken, cut: cut.map(each => each.outerHTML.slice(0, 80)), unlabelled: unlabelled.length,
        cells: cells.map(cell => cell.textContent)};
}
onload = () => document.body.textContent = JSON.stringify([...Array(frames.length).keys()].map(
    number => measure(frames[number].document)))
</script>"""
BENCH = {
    "access_point.uri": "ip:127.0.0.1:1",
    "devices": [{"name": "near", "uri": "ip:127.0.0.1:2"}],
    "link.power_dbm": -3,
}


def visible_text(page):
    """The page's own text and that of its charts, each of which must be well-formed."""
    charts = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall('base64,([^"]+)', page)]
    own = html.unescape(re.sub("<[^>]+>", " ", page.partition("<body>")[2]))
    return " ".join(own.split()), [text.strip() for chart in charts for text in chart.itertext()]


@pytest.fixture(scope="module")
def troubled(recorded, store, cut_short, tmp_path_factory):
    """A long run with faults, no truth, no IQ and no power calibration."""
    results = []
    for index in range(400):
        result = recorded.results[index % 6]
        result = replace(
            result, index=index, optimal_mse=None, signals=replace(result.signals, true_uplink=None)
        )
        if index % 100 == 7:
            result = replace(result, faults=(Fault(Cause.INTERFERENCE, ACCESS_POINT),), measured_mse=9.0)
        results.append(cut_short(index) if index == 33 else result)
    folder = tmp_path_factory.mktemp("report") / "<i>$night$"
    return digest(store(folder, results, {"record.iq_rounds": 0}, power_calibrated=False))


@pytest.fixture(scope="module")
def two_runs(recorded, troubled):
    return render([digest(recorded.folder), troubled])


def test_the_page_gives_each_runs_figures_and_faults(recorded, two_runs):
    text, in_charts = visible_text(two_runs)
    measured_db = 10 * np.log10(np.mean([result.measured_mse for result in recorded.results]))
    assert f"Measured MSE −{-measured_db:.2f} ±" in text
    assert "Valid rounds 6 of 6 395 of 400" in text
    assert "The radios were simulated." in text
    assert "33 late at access-point; missing device at =1+1 cut short" in text
    assert "record.iq_rounds unset 0" in text
    assert {*recorded.names, "measured", "predicted", "optimal", "flagged", "interference"} <= {*in_charts}
    assert "echoes" in in_charts
    assert "7 interference at access-point 9.54 dB" in text
    assert "Carrier 915 MHz 915 MHz" in text and "Distances 10 m each 10 m each" in text
    assert "power 30 dBm link.power_dbm = 30, not calibrated" in text
    assert "Changed from lab in" in text and "frame.data_symbols 4096 256" in text
    assert digest(recorded.folder).summary.advice in text
    assert not re.search(r"<script|<link|<i>|<b>=|https?:|url\(", two_runs)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_known_by_its_settings(name):
    unchanged = nearest_preset(
        load_config(name, {"run.seed": 5, "run.rounds": 2, "devices": [{"name": "a"}]})
    )
    assert (unchanged.name, unchanged.changes) == (name, {})
    changed = nearest_preset(load_config(name, {"devices": [{"name": "a", "rx_gain_db": 3.0}]}))
    assert (changed.name, changed.changes) == (name, {"devices.0.rx_gain_db": ("unset", "3.0")})


@pytest.mark.parametrize(
    ("preset", "overrides", "expected"),
    [
        ("stock", {}, {"Preset": "same as stock", "Distances": "1, 1.5, 1.5, 2 m"}),
        ("lab", {"sim.distances_m": [2, 7.5, 3], "sim.devices": 4}, {"Distances": "2, 7.5, 3, 2 m"}),
        (
            "desk",
            {"link.carrier_hz": 2400.125e6, "link.power_dbm": -7.5, "frame.access": "orthogonal"},
            {
                "Preset": "nearest to desk, with 3 keys changed",
                "Carrier": "2400.125 MHz",
                "Access point's power": "−7.5 dBm",
                "Devices send": "one at a time (orthogonal access)",
            },
        ),
        ("virtual-pluto", {}, {"Radios": "emulated, through pyadi-iio"}),
        ("lab", {"sim.channels": "room/h.npy"}, {"Distances": "none: the channels came from h.npy"}),
        ("lab", BENCH, {"Preset": "none: a bench file", "Distances": "not recorded"}),
        (
            "lab",
            {"sim.address": "tcp://127.0.0.1:1"},
            {
                "Preset": "not known",
                "Access point's boards": "not known",
                "Distances": "not known: that simulator had its own settings",
            },
        ),
    ],
)
def test_the_conditions_are_those_that_shaped_the_run(recorded, preset, overrides, expected):
    run = replace(digest(recorded.folder), config=load_config(preset, overrides))
    assert expected.items() <= facts.conditions(run, nearest_preset(run.config)).items()


def test_the_distances_of_many_devices_are_given_as_a_range(recorded):
    run = digest(recorded.folder)
    manifest = run.manifest.model_copy(update={"devices": list("abcdefghi")})
    run = replace(run, manifest=manifest, config=load_config("desk"))
    assert facts.conditions(run, None)["Distances"] == "1 to 2 m"


def test_a_benchs_unused_simulator_keys_are_not_compared():
    lab, ideal, bench = load_config("lab"), load_config("ideal"), load_config("desk", BENCH)
    assert [*differences([lab, bench])] == ["link.power_dbm", "access_point.uri", "devices.0.uri"]
    assert differences([lab, ideal, bench])["sim.latency_s"] == ["0.1", "0.0", "not used"]


def test_every_cause_and_part_of_the_budget_is_explained(recorded):
    assert set(wording.CAUSES) == set(Cause)
    assert set(wording.BUDGET_PARTS) == set(recorded.results[0].error_budget)


@pytest.mark.slow
def test_charts_side_by_side_share_their_scales(recorded, store, tmp_path):
    def weakened(result, index):
        devices = tuple(replace(each, harvested_j=each.harvested_j / 1e4) for each in result.devices)
        faults = (Fault(Cause.CLIPPED, ACCESS_POINT),)
        return replace(result, index=index, devices=devices, faults=faults, measured_mse=0.5)

    weak = digest(store(tmp_path / "weak", [weakened(recorded.results[0], index) for index in range(9)]))
    runs = [weak, digest(FIXTURES / "run-v1"), digest(FIXTURES / "run-v2")]
    with chart_style():
        charts = draw_charts(runs)
    del charts["Flagged rounds"]
    for title, panels in charts.items():
        scales = {
            (
                None if title.startswith(("Device", "Energy")) else axes.get_xlim(),
                None if title == "Error budget" else (axes.get_ylim(), axes.get_ylabel()),
                (axes.get_position().size * axes.figure.get_size_inches()).round(6).tobytes(),
            )
            for axes in (panel.axes for panel in panels)
        }
        assert len(scales) == 1, title
    low_db, high_db = charts["MSE by round"][0].axes.get_ylim()
    assert low_db < 10 * np.log10(runs[1].summary.measured_mse) < 10 * np.log10(0.5) < high_db


@pytest.mark.slow
def test_scales_are_not_shared_where_that_would_mislead_or_hide_a_run(recorded, troubled):
    with chart_style():
        charts = draw_charts([digest(recorded.folder), troubled])
    absolute_dbm, relative_db = (panel.axes.get_ylim() for panel in charts["Energy beam"])
    assert absolute_dbm[1] < -20 < relative_db[0]
    short = charts["MSE by round"][0]
    assert short.axes.get_xlim()[1] < 6 and "its axis of rounds is its own" in short.caption


def test_uncalibrated_powers_are_never_absolute(troubled, two_runs):
    absolute = r"dBm|\b[mµnp]?[JW]\b"
    text, in_charts = visible_text(render([troubled]))
    assert not re.search(absolute, " ".join([text, *in_charts]))
    assert "not calibrated" in text and "true channels are not known" in text and "none was kept" in text
    assert re.search(absolute, visible_text(two_runs)[0])


def test_device_levels_are_those_of_the_rounds(recorded):
    run = digest(recorded.folder)
    received_w = np.mean([[device.received_w for device in result.devices] for result in recorded.results], 0)
    assert device_charts.power_levels(run).values[0] == pytest.approx(10 * np.log10(received_w / 1e-3))
    energy = device_charts.energies(run)
    assert energy.unit == "nJ"
    assert energy.values[1, 2] == pytest.approx(1e9 * sum(r.devices[2].spent_j for r in recorded.results))
    assert np.mean(np.abs(run.example.estimate - run.example.truth) ** 2) == pytest.approx(
        recorded.results[-1].measured_mse, rel=1e-4
    )


def test_runs_with_no_valid_round_or_no_round_at_all(recorded, store, cut_short, tmp_path):
    lost = store(tmp_path / "lost", [cut_short(0)])
    empty = shutil.copytree(lost, tmp_path / "empty")
    (empty / "rounds.csv").write_text((lost / "rounds.csv").read_text().splitlines(keepends=True)[0])
    (empty / "run.json").write_text(
        json.dumps(json.loads((lost / "run.json").read_text()) | {"least_rounds": 0})
    )
    text, _ = visible_text(render([digest(lost), digest(empty)]))
    assert "No round was valid" in text and "Valid rounds 0 of 1 0 of 0" in text and "nan" not in text.split()
    clipped = replace(recorded.results[0], faults=(Fault(Cause.CLIPPED, ACCESS_POINT),))
    (panel,) = error_charts.mse_by_round([digest(store(tmp_path / "clipped", [clipped]))])
    assert panel.image and "No round was valid" in panel.caption


@pytest.mark.parametrize(("rounds", "spread"), [(1, 0.0), (10, 0.3), (400, 0.3)])
def test_the_intervals_hold_the_true_mean_95_times_in_100(rounds, spread):
    generator, symbols, held = np.random.default_rng(1), np.full(rounds, 256), 0
    for _ in range(600):
        mse = generator.gamma(256, 1 / 256, rounds) * generator.uniform(1 - spread, 1 + spread, rounds)
        interval = mean_interval(mse, symbols)
        held += abs(10 * np.log10(interval.mean)) <= interval.half_width_db
    assert 0.92 < held / 600 < 0.98


def test_the_command_replaces_a_report_but_no_other_file(store, cut_short, tmp_path, hil_here):
    folder = store(tmp_path / "run", [cut_short(0)])
    for _ in range(2):
        assert str(folder / "report.html") in hil_here("report", folder).out
    assert "Valid rounds 0 of 1" in visible_text((folder / "report.html").read_text("utf-8"))[0]
    for out, cause in ((folder / "rounds.csv", "is not a report"), (tmp_path / "a/b.html", "does not exist")):
        with pytest.raises(InputError, match=cause):
            hil_here("report", folder, "--out", out)


def probed_in_chromium(page, tmp_path):
    """What the page's script leaves in its body, as JSON."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    assert chromium, "Chromium is not installed"
    (tmp_path / "report.html").write_text(page, "utf-8")
    command = [chromium, *CHROMIUM_FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    shown = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, encoding="utf-8", timeout=120
    )
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout, re.S)[1]))


@pytest.mark.slow
def test_chromium_shows_the_runs_side_by_side(recorded, two_runs, tmp_path):
    # The page forbids scripts, so the copy that is measured allows this one.
    probed = two_runs.replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';")
    seen = probed_in_chromium(probed + PROBE, tmp_path)
    assert len(seen["images"]) == 14 and min(seen["images"]) > 400
    left, right = seen["columns"]
    assert left["top"] == right["top"] and left["right"] <= right["left"]
    assert (seen["overflow"], seen["fetched"], seen["markup"]) == (0, 0, 0)
    assert set(recorded.names) <= set(seen["cells"])


@pytest.mark.slow
def test_on_a_phone_nothing_is_cut_and_no_number_is_broken(troubled, tmp_path, monkeypatch):
    # Every chart is as wide as its column whatever it shows, so a blank stands in, which is quicker.
    blank = "data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg' width='442' height='9'/>"
    monkeypatch.setattr(Panel, "image", blank)
    monkeypatch.setattr("hil.records.report.page.share_scales", lambda *_: None)
    distances_m = [1000.125 + device for device in range(12)]
    devices = [replace(device, name="W" * 64) for device in troubled.summary.devices]
    wordy = replace(
        troubled,
        name="w" * 100,
        config=load_config("stock", {"sim.distances_m": distances_m, "link.carrier_hz": 2400.125e6}),
        summary=replace(troubled.summary, devices=devices),
    )
    frames = "".join(
        f'<iframe width="{PHONE_PX}" scrolling="no" srcdoc="{html.escape(render(runs))}"></iframe>'
        for runs in ([wordy], [wordy, troubled, troubled])
    )
    alone, together = probed_in_chromium(f'<meta charset="utf-8"><body>{frames}{PHONE_PROBE}', tmp_path)
    for seen in (alone, together):
        assert (seen["width"], seen["cut"], seen["broken"], seen["unlabelled"]) == (PHONE_PX, [], [], 0)
        assert {"W" * 64, str(distances_m), "9.54 dB"} <= set(seen["cells"])
