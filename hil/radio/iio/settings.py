"""A board's settings, through pyadi-iio. Each one that is written is read back.

The caller holds the connection's control link.
"""

from typing import Any

from firmware_cfg import BoardProfile
from hil.errors import RadioError
from hil.radio.iio.libraries import load


class Settings:
    def __init__(self, context: Any, uri: str, profile: BoardProfile) -> None:
        self._uri = uri
        self.phys = [context.find_device(name) for name in profile.chips]
        # pyadi-iio names each chip's and each chain's properties by these suffixes.
        self.chips = ("", "_chip_b")[: len(profile.chips)]
        self.chains = [f"{chip}_chan{index}" for chip in self.chips for index in (0, 1)][: profile.antennas]
        adi = load("adi")
        pyadi_class = getattr(adi, profile.pyadi_class)
        # FMComms5 takes no context as an argument, but every class keeps one that it already has.
        self.sdr = sdr = pyadi_class.__new__(pyadi_class)
        sdr._ctx = context
        if len(self.phys) == 1:
            sdr.__init__(uri=uri)
        else:  # its own constructor would run multichip sync, which randomises the phases
            sdr._ctrl, sdr._ctrl_b = self.phys
            sdr._txdac = context.find_device(profile.tx_device)
            sdr._txdac_chip_b = context.find_device("cf-ad9361-dds-core-B")
            adi.rx_tx.rx_tx.__init__(sdr)

    def get(self, name: str) -> Any:
        return getattr(self.sdr, name)

    def set(self, name: str, value: float | str, tolerance: float = 0) -> None:
        # Through the class, because the instance would take a wrong name and send nothing.
        setting = getattr(type(self.sdr), name)
        setting.fset(self.sdr, value)
        self.confirm(name, setting.fget(self.sdr), value, tolerance)

    def ensure(self, name: str, value: float | str) -> None:
        if not agree(self.get(name), value):
            self.set(name, value)

    def ensure_attribute(self, attributes: dict[str, Any], name: str, value: str) -> bool:
        """For what pyadi-iio has no property for, and some firmware lacks. Returns whether it was written."""
        if name not in attributes or attributes[name].value.strip() == value:
            return False
        attributes[name].value = value
        self.confirm(name, attributes[name].value.strip(), value)
        return True

    def confirm(self, name: str, found: Any, wanted: float | str, tolerance: float = 0) -> None:
        if not agree(found, wanted, tolerance):
            raise RadioError(
                f"the radio at {self._uri} was given {name} = {wanted} but reads back {found!r}. "
                "Check the board key, stop other programs that use the radio, or power-cycle it."
            )


def agree(found: Any, wanted: float | str, tolerance: float = 0) -> bool:
    if isinstance(wanted, str):
        return bool(found == wanted)
    return isinstance(found, int | float) and abs(found - wanted) <= tolerance
