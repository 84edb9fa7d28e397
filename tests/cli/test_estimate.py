import json
import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from hil.cli.main import app
from hil.errors import InputError


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Two bursts at 2 MS/s and 9 kHz off, from a 12-bit radio. The second one clips."""
    rng = np.random.default_rng(0)
    pilot = np.convolve(rng.choice([-1, 1], 300) + 1j * rng.choice([-1, 1], 300), [0.3, 0.5, 0.2])
    samples = rng.normal(0, 5, (3000, 2)).view(complex)[:, 0]
    for start, gain in ((500, 400j), (1500, 2500)):
        samples[start : start + 302] += (
            gain * pilot * np.exp(2j * np.pi * 9e3 / 2e6 * (np.arange(302) - 150.5))
        )
    samples.view(float).round().clip(-2048, 2047).astype("<i2").tofile(tmp_path / "rx.bin")
    np.save(tmp_path / "pilot.npy", pilot)
    np.savez(tmp_path / "both.npz", rx=samples, pilot=pilot, fs=2e6)
    np.save(tmp_path / "noise.npy", samples[2000:])
    monkeypatch.chdir(tmp_path)
    return tmp_path


def estimate(arguments):
    return CliRunner().invoke(app, ["estimate", *arguments.split()], catch_exceptions=False)


def test_json_holds_each_burst(folder):
    result = estimate("rx.bin --pilot pilot.npy --sample-rate 2e6 --json --plot found.png")
    first, second = json.loads(result.stdout)["bursts"]
    assert first == {
        "start": 500,
        "cfo_hz": pytest.approx(9e3, abs=20),
        "snr_db": pytest.approx(33.9, abs=1),
        "channel": [pytest.approx([0, 400], abs=2)],
        "clipped": False,
    }
    assert (second["start"], second["clipped"]) == (1500, True)
    assert (folder / "found.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_uses_the_files_own_rate(folder):
    lines = estimate("both.npz --variable rx --pilot both.npz --pilot-variable pilot").stdout.splitlines()
    assert lines[0] == "2 bursts in 1 × 3000 samples at 2 MS/s (read as npz)."
    assert [float(cell) for cell in lines[2].split()[:2]] == [500, pytest.approx(9e3, abs=20)]


def test_without_a_rate_no_offset_is_made_up(folder):
    result = estimate("rx.bin --pilot pilot.npy --json")
    assert [burst["cfo_hz"] for burst in json.loads(result.stdout)["bursts"]] == [None, None]
    assert "--sample-rate" in result.stderr


def test_finding_nothing_is_a_result(folder):
    result = estimate("noise.npy --pilot pilot.npy --sample-rate 2e6 --json --plot none.svg")
    assert (result.exit_code, json.loads(result.stdout)) == (0, {"bursts": []})
    assert "<svg" in (folder / "none.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pilot.npy --pilot rx.bin", "capture first"),
        ("rx.bin --pilot both.npz", "--pilot-variable"),
        ("rx.bin --pilot pilot.npy --sample-rate 0", "--sample-rate"),
        ("rx.bin --pilot pilot.npy --max-cfo 1e3", "--sample-rate"),
        ("rx.bin --pilot pilot.npy --plot rx.bin", r"\.png"),
        ("rx.bin --pilot pilot.npy --plot absent/a.png", "does not exist"),
    ],
)
def test_bad_arguments_are_explained(folder, arguments, message):
    with pytest.raises(InputError, match=message):
        estimate(arguments)


def test_antennas_that_take_turns_are_told_apart_and_serve_the_documented_phase_recipe(folder):
    first = np.load("both.npz")["rx"][:1200]
    samples = np.stack([first, first * np.exp(1j * np.radians(70))])
    samples.T.astype(np.complex64).tofile("two.dat")
    assert "--antennas" in estimate("two.dat --pilot pilot.npy").stdout
    found = estimate("two.dat --pilot pilot.npy --sample-rate 2e6 --antennas 2 --json").stdout
    (folder / "bursts.json").write_text(found)
    np.save("array.npy", samples)
    page = (Path(__file__).parents[2] / "docs/estimate.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert np.degrees(np.nanmedian(names["phase_rad"][1])) == pytest.approx(70, abs=0.1)
    np.testing.assert_allclose(names["aligned"][1], names["channel"][0])


def test_a_missing_file_exits_with_2(folder, hil_command):
    result = hil_command("estimate", "absent.cf32", "--pilot", "pilot.npy", "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("hil: absent.cf32 does not exist")


@pytest.mark.parametrize("name", ["mimo_60_145_try_2.mat", "mimo_60_145_try_3.mat"])
def test_the_renew_captures_need_only_their_pilot(shared_data, monkeypatch, name):
    monkeypatch.chdir(shared_data / "renew")
    bursts = json.loads(estimate(f"{name} --pilot pilot.npy --json").stdout)["bursts"]
    assert [(burst["start"], len(burst["channel"])) for burst in bursts] == [(78, 8), (237, 8)]
