"""What sets the boards apart."""

from dataclasses import dataclass, replace

_AD9363_LO_HZ = (325_000_000, 3_800_000_000)


@dataclass(frozen=True)
class Model:
    description: str
    chip: str = "ad9361"
    chips: int = 1
    rx_device: str = "cf-ad9361-lpc"
    firmware: str = "v0.39"
    rx_lo_hz: tuple[int, int] = (70_000_000, 6_000_000_000)
    tx_lo_hz: tuple[int, int] = (46_875_001, 6_000_000_000)
    most_bandwidth_hz: int = 56_000_000
    most_rate_hz: int = 61_440_000
    dds_scale: float = 0.0  # at power-on
    fpga_divides_rate: bool = False


_EXTENDED_PLUTO = Model("Analog Devices PlutoSDR Rev.C (Z7010-AD9361)", fpga_divides_rate=True)
_MODELS = {
    "pluto": replace(
        _EXTENDED_PLUTO,
        description="Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)",
        chip="ad9363a",
        rx_lo_hz=_AD9363_LO_HZ,
        tx_lo_hz=_AD9363_LO_HZ,
        most_bandwidth_hz=20_000_000,
    ),
    "pluto-2r2t": replace(_EXTENDED_PLUTO, most_rate_hz=30_720_000),
    "ad9361": Model("AD-FMCOMMS3-EBZ on Xilinx Zynq ZC706", firmware="2023_R2", dds_scale=0.25),
    "fmcomms5": Model(
        "AD-FMCOMMS5-EBZ on Xilinx Zynq ZC706",
        chips=2,
        rx_device="cf-ad9361-A",
        firmware="2023_R2",
        dds_scale=0.25,
    ),
}


def model_of(board: str, extended_range: bool) -> Model:
    """With `extended_range`, a Pluto's firmware has been told that its chip is an AD9361."""
    return _EXTENDED_PLUTO if extended_range and board == "pluto" else _MODELS[board]
