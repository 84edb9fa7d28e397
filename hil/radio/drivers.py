"""Opens a real radio with the driver that its entry asks for."""

from hil.config.schema import Config, RadioEntry
from hil.radio import iio
from hil.radio.own import OwnRadio
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio
from hil.radio.safety import check_path_loss


def open_radio(entry: RadioEntry, config: Config, limits: PowerLimits) -> Radio:
    if entry.open_with is None:
        return iio.open_radio(entry, config, limits)
    radio = OwnRadio(entry, config)
    try:
        check_path_loss(config, {entry: radio.info.antennas})  # which is known only now
    except BaseException:
        radio.close()
        raise
    return radio
