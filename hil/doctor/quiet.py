"""The checks that transmit nothing."""

import math
import re
import time
from collections.abc import Iterable

from firmware_cfg import board_profiles
from hil.config.schema import Config, RadioEntry
from hil.doctor.findings import NotCheckedError
from hil.errors import BenchError
from hil.radio.iio.board import Board
from hil.radio.iio.buffer import BlockBuffer, check_idle
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import Identity, check_serial
from hil.radio.iio.libraries import load
from hil.radio.iio.plan import SLOW_LINK_REMEDY, StreamPlan
from hil.radio.iio.silence import silence
from hil.radio.protocol import RadioFlag

RATE_CHECK_S = 1.0


def check_libraries(entries: Iterable[RadioEntry]) -> str:
    major, minor, _ = load("iio").version
    found = f"libiio {major}.{minor}, pyadi-iio {load('adi').__version__}"
    if any(len(board_profiles()[entry.board].chips) > 1 for entry in entries):
        load("ad9361")
        found += ", libad9361"
    return found


def check_distinct(identity: Identity, entry: RadioEntry, owners: dict[str, str]) -> str:
    """`owners` names the radios seen so far, by serial."""
    check_serial(identity, entry)
    if identity.serial is None:
        raise NotCheckedError("the radio reports no serial")
    if identity.serial in owners:
        raise BenchError(
            f"{identity.uri} reaches the same radio as {owners[identity.serial]}. "
            "Correct the uri, and give each Pluto its own subnet (`hil firmware`)."
        )
    return identity.serial


def check_firmware(identity: Identity, entry: RadioEntry) -> str:
    least = board_profiles()[entry.board].least_firmware
    version = re.match(r"v?(\d{1,4})\.(\d{1,4})", identity.firmware or "")
    if identity.firmware is None or (least and not version):
        raise NotCheckedError(f"the version is not known ({identity.firmware or 'none reported'})")
    if least and version and (int(version[1]), int(version[2])) < least:
        raise BenchError(
            f"{identity.firmware} is too old for {entry.board!r}. Update to v{least[0]}.{least[1]} or later."
        )
    return identity.firmware


def check_receive_rate(entry: RadioEntry, config: Config) -> str:
    """Mute the radio, set its rate, and receive for a while. Its oscillators are left alone."""
    profile, plan = board_profiles()[entry.board], StreamPlan.for_config(config)
    rate_hz = config.link.sample_rate_hz
    with Connection(entry.uri, plan.timeout_s) as connection:
        check_idle(connection, profile)
        silence(connection)
        board = Board(connection, profile)
        board.set_rate_quietly(rate_hz)
        buffer = BlockBuffer(connection, profile.rx_device, profile.antennas, plan.block, plan.kernel_buffers)
        try:
            with connection.control("receiving"):
                buffer.read()
                board.clear_flags()
                began, blocks = time.monotonic(), math.ceil(RATE_CHECK_S * rate_hz / plan.block)
                whole = [len(buffer.read()) == buffer.block_bytes for _ in range(blocks)]
                seen = f"{blocks * plan.block / (time.monotonic() - began) / 1e6:.2f} MS/s"
                overflowed = board.raised_flags((RadioFlag.OVERFLOW,))
        finally:
            buffer.destroy()
    if overflowed or not all(whole):
        raise BenchError(f"samples were lost, at {seen} of {rate_hz / 1e6:g}. {SLOW_LINK_REMEDY}")
    return f"{seen} received, no sample lost"
