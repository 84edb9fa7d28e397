"""examples/federated_digits.py, with every frame of its control link kept."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from hil.encoding.packing import unpack
from hil.protocol import hub
from tests.support.remote import yield_the_cores

pytestmark = pytest.mark.slow

EXAMPLES, STEPS = Path(__file__).parents[2] / "examples", 12


def numbers_in(frames):
    return np.array(re.findall(rb"-?\d+\.\d+(?:e-?\d+)?", b" ".join(frames)), float)


def arrays_of(model):
    return np.concatenate([array.ravel() for layer in model.values() for array in layer.values()])


def test_it_learns_as_exact_averaging_does_and_no_gradient_crosses_the_link(tmp_path, monkeypatch, capfd):
    down, up, encode, decode = [], [], hub.encode, hub.decode
    monkeypatch.setattr(hub, "encode", lambda envelope: down.append(encode(envelope)) or down[-1])
    monkeypatch.setattr(hub, "decode", lambda frames: up.append(frames) or decode(frames))
    yield_the_cores(monkeypatch)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("sys.argv", ["federated_digits.py", str(tmp_path), "--steps", str(STEPS)])
    monkeypatch.setattr("signal.signal", lambda *_: None)  # or its Ctrl-C handler would outlive it
    found = runpy.run_path(str(EXAMPLES / "federated_digits.py"), run_name="__main__")

    assert max(found["sizes"]) > 3 * min(found["sizes"])
    assert found["exact"][-1] > 0.85
    used_s = {}
    for access, (accuracy, records) in found["runs"].items():
        assert accuracy[-1] == pytest.approx(found["exact"][-1], abs=0.01)
        assert all(each.measured_mse > 0 and not each.left_out for each in records)
        used_s[access] = sum(each.air_s * each.air_use for each in records)
    assert used_s["orthogonal"] > 2 * used_s["simultaneous"]
    assert (tmp_path / "accuracy.png").stat().st_size > 10_000

    # Down, the only binary frames are the models. Up there are none, and the text holds no gradient's entry.
    binary = [frames for frames in down if len(frames) > 1]
    assert [json.loads(header)["batch"]["orders"][0]["kind"] for header, _ in binary] == [
        "payload"
    ] * 8 * STEPS
    model = unpack(binary[0][1])
    assert np.array_equal(arrays_of(model), arrays_of(found["first_model"]))
    assert {len(frames) for frames in up} == {1}
    heard = np.sort(numbers_in(header for header, *_ in up + down))

    def is_heard(numbers):
        return np.searchsorted(heard, numbers + 1e-9 * abs(numbers)) > np.searchsorted(
            heard, numbers - 1e-9 * abs(numbers)
        )

    for share in found["shares"]:
        gradient = found["digits_device"].gradient(model, *share)
        assert not is_heard(arrays_of(gradient)).any()
        assert is_heard(gradient["output"]["bias"][::2].mean())  # which is side information
    reports = [report for (header,) in up for report in json.loads(header).get("reports", [])]
    sides = [json.loads(each["description"])["side"] for each in reports if each["description"]]
    assert np.shape(sides) == (8 * STEPS, 1, 4, 3)
    assert "interrupted" not in capfd.readouterr().err  # its simulator and devices end without a word
