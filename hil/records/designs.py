"""`designs.npy`: the channel estimates and the design of every round that was measured."""

from pathlib import Path

import numpy as np

from hil.readers.files import checked_size, reading
from hil.records.layout import damaged
from hil.results import RoundResult, Signals


def design_dtype(antennas: int, devices: int) -> np.dtype:
    return np.dtype(
        [
            ("round", "<i8"),
            ("uplink", "<c8", (antennas, devices)),
            ("downlink", "<c8", (antennas, devices)),
            ("true_uplink", "<c8", (antennas, devices)),
            ("noise_w", "<f8", (antennas,)),
            ("covariance", "<c8", (antennas, antennas)),
            ("combiner", "<c16", (antennas,)),
            ("coefficients", "<c16", (devices,)),
            ("averaged", "?", (devices,)),
        ]
    )


def design_row(result: RoundResult, signals: Signals) -> np.ndarray:
    row = np.zeros((), design_dtype(*signals.uplink.shape))
    for name in ("uplink", "downlink", "noise_w", "covariance", "combiner", "coefficients"):
        row[name] = getattr(signals, name)
    row["true_uplink"] = np.nan if signals.true_uplink is None else signals.true_uplink
    row["round"], row["averaged"] = result.index, [device.averaged for device in result.devices]
    return row


def open_designs(path: Path, devices: int) -> np.ndarray:
    """Mapped, not read, so that a long run costs no memory."""
    checked_size(path)
    with reading(path, "a NumPy array"):
        designs = np.lib.format.open_memmap(path, mode="r")
        antennas = designs.dtype["noise_w"].shape[0]
    if designs.ndim != 1 or designs.dtype != design_dtype(antennas, devices):
        raise damaged(path, f"its fields are not those of a run with {devices} devices")
    return designs
