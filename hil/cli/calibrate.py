"""`hil calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import ConfigArgument, JsonOption, SeedOption, SetOption, load, print_json, stdout
from hil.cli.display import table
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.calibration.result import Calibration, Estimate


def command(
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    seed: SeedOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where to save it. By default calibration.file, or calibration.json."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Calibrate reciprocity, array phase, carrier offsets, noise floor and absolute power."""
    settings = load(config, assignments, seed=seed)
    from hil.testbed.testbed import Testbed

    path = out or Path(settings.calibration.file or "calibration.json")
    _check_destination(path)
    with Testbed(settings, {"calibration.file": None}) as bench:
        calibration = bench.calibrate()
        is_absolute = bench.power_calibrated
    calibration.save(path)
    if as_json:
        print_json(calibration.model_dump(mode="json"))
        return
    _print_tables(calibration)
    if not is_absolute:
        stdout.print("Absolute power is not calibrated. Take calibration.power_table with `hil meter --out`.")
    stdout.print(f"Saved in {path}. Set calibration.file to use it.", soft_wrap=True)


def _check_destination(path: Path) -> None:
    """An older calibration may be replaced, but no other file."""
    from hil.calibration.result import Calibration

    if not path.parent.is_dir():
        raise InputError(f"--out: the folder {path.parent} does not exist. Create it first.")
    if path.exists():
        try:
            Calibration.load(path)
        except InputError:
            raise InputError(f"--out: {path} exists and is not a calibration. Choose another name.") from None


def _print_tables(calibration: "Calibration") -> None:
    def text(estimate: "Estimate") -> str:
        return f"{estimate.value:.2f} ± {estimate.std:.2f}"

    antennas = table("Antenna", "TX/RX (dB)", "TX/RX (deg)", "array phase (deg)", "noise (dBFS)")
    columns = (
        calibration.reciprocity_gain_db,
        calibration.reciprocity_phase_deg,
        calibration.array_phase_deg,
        calibration.noise_floor_dbfs,
    )
    for antenna, row in enumerate(zip(*columns, strict=True)):
        antennas.add_row(str(antenna), *map(text, row))
    offsets = table("Device", "carrier offset (Hz)")
    for name, offset in calibration.carrier_offset_hz.items():
        offsets.add_row(name, text(offset))
    levels = table("Radio", "port", "TX over nominal (dB)", "RX over nominal (dB)")
    for name, radio in calibration.levels.items():
        for port, pair in enumerate(zip(radio.tx_offset_db, radio.rx_offset_db, strict=False)):
            levels.add_row(name, str(port), *map(text, pair))
    stdout.print(antennas, offsets, *([levels] if calibration.levels else []))
