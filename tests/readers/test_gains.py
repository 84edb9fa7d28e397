"""A table that is not gains is never solved as gains; a Touchstone file gives those at the carrier."""

import json
import pickle

import numpy as np
import pytest
from typer.testing import CliRunner

from hil import run_sweep
from hil.cli.main import app
from hil.config import load_config
from hil.errors import InputError
from hil.readers import read_capture, read_channels, read_values
from hil.sweep.channels import snapshots_of
from hil.testbed.simulator.settings import read_snapshots

# S21 falls by 2 dB and rotates by 60° from one point to the next, through ±180°. S12 is another number.
LINK = "# MHz S DB R 50\n" + "".join(
    f"{mhz} -18 35 {db} {degrees} -90 0 -17 12\n"
    for mhz, db, degrees in ((905, -58, -150), (915, -60, 150), (925, -62, 90))
)
S21 = 1e-3 * np.exp(1j * np.radians(150))
FIVE_PORTS = np.arange(1, 26).reshape(5, 5) * (1e-4 + 2e-4j)


def five_ports(header):
    """As analysers wrap it: a row of the matrix on new lines, with at most four pairs on each."""
    lines = [row[at : at + 8] for row in FIVE_PORTS.view(float).tolist() for at in (0, 8)]
    return header + "0.915 " + "\n".join(" ".join(map(str, line)) for line in lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def read_written(text, name="h.csv", carrier_hz=915e6, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_channels(tmp_path / name, carrier_hz=carrier_hz, **options)[0]

    return read_written


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (LINK, "a.s2p", "utf-8"),
        (LINK, "a.s4p", "utf-8-sig"),
        ("! 25 °C, Port 1\n" * 200 + LINK.replace("\n", " ! note\r\n"), "a.txt", "cp1252"),
        (LINK.lower().replace(" ", "\t"), "a.csv", "utf-16"),
        (LINK + "! noise\n900 1.2 0.5 60 0.3\n", "a.S2P", "utf-8"),
        ("#\n0.915 0.1 0 0.001 150 0 0 0.1 0\n", "a.s2p", "utf-8"),
    ],
)
def test_two_ports_give_s21_at_the_carrier(read, text, name, encoding):
    np.testing.assert_allclose(read(text, name, encoding=encoding), [[S21]])


def test_between_two_points_magnitude_and_phase_are_interpolated(read, caplog):
    expected = (0.25 * 10 ** (-58 / 20) + 0.75e-3) * np.exp(1j * np.radians(165))
    np.testing.assert_allclose(read(LINK, carrier_hz=912.5e6), [[expected]])
    np.testing.assert_allclose(read(LINK, variable="S12"), [[10**-4.5]])
    assert not caplog.text
    read(LINK.replace("-150", "-10"), carrier_hz=912.5e6)
    assert "rotates by 160°" in caplog.text


@pytest.mark.parametrize(
    "header", ["# GHz S RI R 50\n", "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 5\n[Network Data]\n"]
)
def test_more_ports_need_to_be_split_into_antennas_and_devices(read, header):
    text = five_ports(header)
    np.testing.assert_allclose(read(text, variable="S1-3,4-5"), FIVE_PORTS[:3, 3:])
    np.testing.assert_allclose(read(text, variable="s5+1-2, 3"), FIVE_PORTS[[4, 0, 1], 2:3])
    for variable in (None, "S11", "S1-3,3-5", "S1,6", "S0,1", "S3-1,4", "H"):
        with pytest.raises(InputError, match=r"has 5 ports.*--variable.*S1-4,5"):
            read(text, variable=variable)


@pytest.mark.parametrize(
    ("text", "carrier_hz", "message"),
    [
        (LINK, 2.4e9, "905 to 925 MHz.*2400 MHz.*link.carrier_hz"),
        (LINK, 900e6, "905 to 925 MHz"),
        (LINK.replace("925", "2000"), 1e9, "no points close around"),
        (LINK, None, "Give carrier_hz"),
        (LINK.replace(" S ", " Z "), 915e6, "Z-parameters"),
        (LINK.replace("-60", "nan"), 915e6, "not finite"),
        (LINK.replace(" 35 -58", ""), 915e6, "7 numbers"),
        ("# MHz S RI R 50\n915 0.1 0.2\n", 915e6, "reflection"),
        ("# MHz S RI R 50\n" + "".join(f"{f}{' 1' * 18}\n" for f in (920, 910)), 915e6, "do not rise"),
        ("[Version] 2.0\n[Number of Ports] 5000\n0.915 1 2\n", 915e6, "more ports than"),
    ],
)
def test_a_touchstone_file_that_cannot_serve_is_explained(read, text, carrier_hz, message):
    with pytest.raises(InputError, match=message):
        read(text, carrier_hz=carrier_hz)


def test_touchstone_is_never_unpickled_and_is_only_channels(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    path = tmp_path / "a.s2p"
    for protocol in (0, 2):
        path.write_bytes(pickle.dumps(Trap(), protocol))
        with pytest.raises(InputError):
            read_channels(path, carrier_hz=915e6)
    assert not (tmp_path / "sprung").exists()
    path.write_text(LINK)
    for reader in (read_capture, lambda path: read_values(path, devices=3)):
        with pytest.raises(InputError, match="is Touchstone, which holds channels"):
            reader(path)


def test_solve_runs_and_sweeps_read_touchstone_at_their_own_carrier(tmp_path):
    path = tmp_path / "a.s2p"
    path.write_text(LINK)
    for carrier_hz, gain in ((915e6, S21), (925e6, 10**-3.1 * 1j)):
        config = load_config("lab", {"sim.channels": str(path), "link.carrier_hz": carrier_hz})
        np.testing.assert_allclose(
            [read_snapshots(config), snapshots_of(config)], np.full((2, 1, 1, 1), gain)
        )
    np.save(tmp_path / "h.npy", [[gain]])
    from_touchstone, from_array = (
        json.loads(
            CliRunner().invoke(app, ["solve", str(each), "--set", "link.carrier_hz=925e6", "--json"]).stdout
        )
        for each in (path, tmp_path / "h.npy")
    )
    assert from_touchstone["mse"] == pytest.approx(from_array["mse"])
    rows = run_sweep({"link.carrier_hz": [915e6, 925e6]}, overrides={"sim.channels": str(path)}, workers=1)
    assert rows[0].mse < rows[1].mse == pytest.approx(from_array["mse"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mag,deg\n0.001,16\n0.002,17\n", "column 'deg' is named as a phase"),
        ("|h1|,h1Angle\n0.001,0.1\n0.002,0.2\n", "'h1Angle' is named as a phase"),
        ("abs,0.001,0.002\narg (rad),0.1,0.2\n", "row 'arg .rad.' is named as a phase"),
        ("user 1 (dB),user 2 (dB)\n60,61\n62,63\n", "level in dB"),
        ("Freq (Hz),S21\n9e8,0.001+0.002j\n9.1e8,0.002j\n", "a frequency"),
        ("Freq(Hz),S21(REAL),S21(IMAG)\n9e8,0.001,0.002\n9.1e8,0,0.002\n", "a row for each 'Freq"),
        ("-60.2,-61\n-70,-55.5\n", "like dB"),
        ("0.001,16\n0.002,114\n0.0015,-23\n", "magnitudes and degrees"),
        ("-60,16\n-61,114\n-62,-23\n", "magnitudes and degrees"),
        ("antenna,a,b\n1,1j,2\n2,3,4j\nMean |h|,2,3\n", "'Mean .h.' is no antenna"),
    ],
)
def test_other_quantities_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_array_named_as_another_quantity_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", h_mag=np.ones((2, 3)), h_phase=np.ones((2, 3)))
    with pytest.raises(InputError, match="'h_phase' is named as a phase"):
        read_channels(tmp_path / "a.npz", variable="h_phase")


def test_gains_are_read_whatever_their_names_mention(read, tmp_path):
    assert read("user at 30 deg,user at 10 dBm\n1j,2\n3,4j\n").tolist() == [[1j, 2], [3, 4j]]
    assert read("freq_mhz,re,im\n915,1,2\n915,3,4\n").tolist() == [[1 + 2j], [3 + 4j]]
    assert read("freq_mhz,re,im\n915,1,2\n916,3,4\n", axes="snapshots,devices").tolist() == [[1 + 2j]]
    assert read("Conrad,Angela\n0.5,-4\n0.25,5\n0.1,6\n").shape == (3, 2)
    assert read("40,-4\n-25,50\n10,6\n").shape == (3, 2)
    (tmp_path / "v.csv").write_text("deg C,power (dBm),freq\n20,-3,50\n21,-4,49\n")
    assert read_values(tmp_path / "v.csv", devices=2).shape == (2, 3)
