"""The checks that only read a radio's description and settings."""

from collections.abc import Iterable, Mapping

from firmware_cfg import board_profiles
from hil.config.schema import RadioEntry
from hil.doctor.findings import NotCheckedError
from hil.errors import BenchError
from hil.radio.iio.identity import Identity, check_serial
from hil.radio.iio.libraries import load
from hil.radio.own import load_driver


def check_libraries(entries: Iterable[RadioEntry]) -> str:
    entries = [entry for entry in entries if entry.open_with is None]
    if not entries:
        raise NotCheckedError("no radio uses pyadi-iio")
    major, minor, _ = load("iio").version
    found = f"libiio {major}.{minor}, pyadi-iio {load('adi').__version__}"
    if any(len(board_profiles()[entry.board].chips) > 1 for entry in entries):
        load("ad9361")
        found += ", libad9361"
    return found


def check_driver(entry: RadioEntry) -> str:
    load_driver(str(entry.open_with))
    damage = (
        ""
        if entry.rx_damage_dbm is not None
        else "; with no rx_damage_dbm, its receiver's safety is unchecked"
    )
    return f"{entry.open_with} imports{damage}"


def check_distinct(identity: Identity, entry: RadioEntry, others: Mapping[str, Identity]) -> str:
    check_serial(identity, entry)
    if identity.serial is None:
        raise NotCheckedError("the radio reports no serial")
    for name, other in others.items():
        if other.serial == identity.serial:
            raise BenchError(
                f"{identity.uri} reaches the same radio as {name}. "
                "Correct the uri, and give each Pluto its own subnet (`hil firmware FILE`)."
            )
    return identity.serial


def check_firmware(identity: Identity) -> str:
    """Clones number their firmware in their own ways, so only the other checks tell whether it will do."""
    if identity.firmware is None:
        raise NotCheckedError("the radio reports no version")
    return identity.firmware
