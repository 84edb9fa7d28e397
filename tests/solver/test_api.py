import os
import pydoc
import subprocess
import sys
from typing import get_type_hints

import numpy as np
import pytest
from typer.testing import CliRunner

import hil
from hil.cli.main import app
from hil.solver import expected_mse, refit, solve
from tests.released.support.processes import hil_json
from tests.support.solver_reference import db, paper_channels

UPLINK = paper_channels(np.random.default_rng(9), 3, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("uplink", UPLINK * np.nan),
        ("uplink", UPLINK[0]),
        ("uplink", UPLINK[None]),
        ("uplink", np.zeros((3, 0))),
        ("uplink", np.ones((257, 1))),
        ("uplink", [[1, 2], [3]]),
        ("uplink", "channels.npy"),
        ("uplink", None),
        ("downlink", UPLINK.T),
        ("downlink", np.full((3, 2), np.inf)),
        ("power_w", 0),
        ("power_w", np.inf),
        ("power_w", [1.0, 2.0]),
        ("power_w", "1"),
        ("noise_w", -100.0),
        ("noise_w", np.nan),
        ("efficiency", 70),
        ("efficiency", [0.5, np.nan]),
        ("efficiency", [0.5] * 3),
        ("efficiency", 0.5j),
        ("charge_fraction", 1.0),
        ("antenna_power_w", [1.0, 1.0]),
        ("antenna_power_w", -1),
        ("device_power_w", np.nan),
        ("channel_error_var", np.inf),
        ("phase_error_var", [0, -1e-3]),
        ("warm_start", UPLINK),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        solve(**{"uplink": UPLINK, name: value})


def test_an_absurd_scale_is_refused():
    with pytest.raises(ValueError, match="linear voltage gains"):
        solve(UPLINK * 1e200)


def test_refit_and_expected_mse_check_their_arguments():
    with pytest.raises(ValueError, match="available_power_w"):
        refit(UPLINK, 1e-13, [1e-6, -1e-6], np.ones(3))
    with pytest.raises(ValueError, match="combiner"):
        refit(UPLINK, 1e-13, 1e-6, np.ones(2))
    with pytest.raises(ValueError, match="coefficients"):
        expected_mse(UPLINK, 1e-13, np.ones(3), np.ones(3))


AFTER_WARM_UP = """
import hashlib, sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from hil import solver

solver.warm_up()
modules = [module for name, module in sys.modules.items() if name.startswith("hil.solver")]
kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
assert kernels and all(len(kernel.signatures) == 1 for kernel in kernels)

rng, digest = np.random.default_rng(0), hashlib.sha256()
wide = rng.standard_normal((66, 136)).view(complex) * 1e-3
frozen = wide[:4, :4].copy()
frozen.flags.writeable = False
variants = [wide, frozen, frozen.T, wide[:9:2, :9:3], frozen.astype("c8"), frozen.astype(">c16"), frozen.real]
variants += [frozen.tolist(), np.eye(2, dtype=int), frozen[:1], frozen[:, :1], frozen * 0]
for uplink in variants:
    bench = dict(device_power_w=np.float32(1e-6), channel_error_var=1e-9, phase_error_var=0)
    first = solver.solve(uplink, 1, efficiency=1, antenna_power_w=0.3)
    for scheme in ("joint", "isotropic", "time-division", "time-division-equal", lambda problem: first):
        limits = {} if callable(scheme) else bench
        design = solver.solve(uplink, 1, 1e-13, 1, scheme=scheme, warm_start=first, **limits)
        digest.update(design.covariance.tobytes() + design.combiner.tobytes())
    refitted = solver.refit(uplink, 1, np.ones(len(first.coefficients), int), first.combiner[::-1].real)
    solver.expected_mse(uplink, 0, *refitted)
assert all(len(kernel.signatures) == 1 for kernel in kernels)
assert "cvxpy" not in sys.modules
print(digest.hexdigest())
"""


@pytest.mark.slow
def test_nothing_compiles_after_warm_up_and_threads_change_no_bit():
    digests = set()
    for threads in ("1", "2"):
        environment = os.environ | {"OPENBLAS_NUM_THREADS": threads}
        command = [sys.executable, "-c", AFTER_WARM_UP]
        result = subprocess.run(command, capture_output=True, text=True, timeout=600, env=environment)
        assert result.returncode == 0, result.stderr
        digests.add(result.stdout)
    assert len(digests) == 1


def test_command_gives_the_library_s_design(tmp_path):
    snapshots = np.stack([UPLINK, UPLINK[::-1] * [1, 2j]])
    np.savez(tmp_path / "h.npz", gains=snapshots.transpose(2, 1, 0) * 50, other=np.ones((3, 3)))
    keys = ("sim.channel_gain_db=-60", "link.antenna_power_dbm=24", "link.device_power_dbm=-30")
    options = [
        "--variable",
        "gains",
        "--axes",
        "devices,antennas,snapshots",
        *(f"--set={key}" for key in keys),
    ]
    output = hil_json("solve", tmp_path / "h.npz", *options)
    snapshots *= 1e-3 / np.sqrt(np.mean(abs(snapshots) ** 2))
    designs = [solve(uplink, antenna_power_w=10**-0.6, device_power_w=1e-6) for uplink in snapshots]
    assert output["mse"] == pytest.approx(np.mean([design.mse for design in designs]))
    assert output["lower_bound"] == pytest.approx(np.mean([design.lower_bound for design in designs]))
    combiner, coefficients = (
        np.array(output["designs"][1][key]) @ [1, 1j] for key in ("combiner", "coefficients")
    )
    assert expected_mse(snapshots[1], 1e-13, combiner, coefficients) == pytest.approx(designs[1].mse)


def test_command_prints_a_summary(tmp_path):
    np.save(tmp_path / "h.npy", UPLINK * [1, 0])
    result = CliRunner().invoke(app, ["solve", str(tmp_path / "h.npy"), "--scheme", "time-division"])
    assert f"{db(solve(UPLINK * [1, 0], scheme='time-division').mse):.2f} dB" in result.stdout, result.stderr


@pytest.mark.slow
def test_command_refuses_a_greedy_scheme_and_keeps_its_prints_out_of_the_json(hil_command, tmp_path):
    np.save(tmp_path / "h.npy", UPLINK)
    (tmp_path / "mine.py").write_text(
        "import numpy\ndef loud(problem):\n    print('thinking')\n    return numpy.eye(3), [1] * 3, [0, 0]\n"
    )
    result = hil_command("solve", "h.npy", "--json", "--scheme", "mine:loud", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "over power_w" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("name", ["solve", "lower_bound", "Problem", "Design"])
def test_help_shows_the_array_types_by_name(name):
    assert "numpy." not in pydoc.render_doc(getattr(hil, name))
    assert not any(isinstance(hint, str) for hint in get_type_hints(getattr(hil, name)).values())
