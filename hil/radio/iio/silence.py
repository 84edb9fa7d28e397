"""Silences a radio and restores what other programs rely on, whatever its board and its state."""

from typing import Any

from hil.radio.iio.connection import Connection

MUTED_GAIN_DB = -89.75
_DEFAULT_KERNEL_BUFFERS = 4  # libiio's. The count that a radio had before cannot be read


def silence(connection: Connection) -> None:
    """Attenuate every transmitter fully, and zero the tone generators that take over from a closed buffer."""
    with connection.control("muting") as context:
        outputs = [
            (device.name or "", channel)
            for device in context.devices
            for channel in device.channels
            if channel.output
        ]
        _write_all(outputs, "ad9361-phy", "hardwaregain", str(MUTED_GAIN_DB))
        _write_all(outputs, "cf-ad9361-dds", "scale", "0")


def silence_afresh(uri: str, timeout_s: float) -> None:
    """The radio may have been left in the middle of a calibration."""
    with Connection(uri, timeout_s) as connection, connection.awaiting_calibrations():
        silence(connection)
        restore_calibration_mode(connection)
        restore_kernel_buffers(connection)


def restore_kernel_buffers(connection: Connection) -> None:
    """iiod keeps their number for later programs, and ignores a new one while a buffer is open."""
    with connection.control("restoring its kernel buffers") as context:
        for device in context.devices:
            if (device.name or "").startswith("cf-ad9361") and any(c.scan_element for c in device.channels):
                device.set_kernel_buffers_count(_DEFAULT_KERNEL_BUFFERS)


def restore_calibration_mode(connection: Connection) -> None:
    """Let the chips calibrate themselves again, as other programs expect, if tuning has held that back."""
    with connection.control("restoring its calibration mode") as context:
        for device in context.devices:
            mode = device.attrs.get("calib_mode")
            if mode is not None and mode.value.startswith("manual_tx_quad"):  # a number follows
                mode.value = "auto"


def _write_all(outputs: list[tuple[str, Any]], device_prefix: str, attribute: str, value: str) -> None:
    for device_name, channel in outputs:
        if device_name.startswith(device_prefix) and attribute in channel.attrs and not channel.scan_element:
            channel.attrs[attribute].value = value
