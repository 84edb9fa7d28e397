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

from hil.config.schema import ACCESS_POINT
from hil.errors import InputError
from hil.protocol.faults import Cause, Fault
from hil.records.report import device_charts, error_charts
from hil.records.report.digest import digest
from hil.records.report.intervals import mean_interval
from hil.records.report.page import render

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
    assert not re.search(r"<script|<link|<i>|<b>=|https?:|url\(", two_runs)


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


def test_chromium_shows_the_runs_side_by_side(recorded, two_runs, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    assert chromium, "Chromium is not installed"
    # The page forbids scripts, so the copy that is measured allows this one.
    probed = two_runs.replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';")
    (tmp_path / "report.html").write_text(probed + PROBE, "utf-8")
    command = [chromium, *CHROMIUM_FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    shown = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, encoding="utf-8", timeout=120
    )
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout, re.S)[1]))
    assert len(seen["images"]) == 14 and min(seen["images"]) > 400
    left, right = seen["columns"]
    assert left["top"] == right["top"] and left["right"] <= right["left"]
    assert (seen["overflow"], seen["fetched"], seen["markup"]) == (0, 0, 0)
    assert set(recorded.names) <= set(seen["cells"])
