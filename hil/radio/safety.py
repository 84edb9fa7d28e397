"""Refuses a bench that could break its power limits or damage a receiver."""

import math
from collections.abc import Mapping

from firmware_cfg import board_profiles
from hil.config.schema import ACCESS_POINT, AccessPointEntry, Config, RadioEntry, board_name
from hil.errors import InputError
from hil.units import from_db, to_db

# A weak chain needs more than the nominal level to radiate its share, so the driver allows this much more.
CHAIN_ALLOWANCE_DB = 3.0
_CREST_DB = 12.0  # of a noise-like waveform
_CORNER_DB = to_db(2)  # I and Q both at full scale


def named_boards(access_point: AccessPointEntry) -> dict[str, RadioEntry]:
    boards = {board_name(index): board for index, board in enumerate(access_point.boards)}
    return boards or {ACCESS_POINT: access_point}


def named_radios(config: Config) -> dict[str, RadioEntry]:
    return named_boards(config.access_point) | {device.name: device for device in config.devices}


def check_setup(config: Config) -> None:
    """Raise `InputError` unless it is safe to open the bench's radios. Simulated radios always are."""
    if config.simulated:
        return
    for name, entry in named_radios(config).items():
        stated_power_limit_dbm(entry, name)
        if entry.open_with is None:
            check_ranges(entry, config, name)
    boards = {f"access_point.boards.{index}": each for index, each in enumerate(config.access_point.boards)}
    for key, entry in ({"access_point": config.access_point} | boards).items():
        if entry.max_power_dbm is not None and config.link.power_dbm > entry.max_power_dbm:
            raise InputError(
                f"link.power_dbm is {config.link.power_dbm:g}, above {key}.max_power_dbm = "
                f"{entry.max_power_dbm:g}{', and a beam may put all of it on one board' * (key in boards)}. "
                "Lower it, or raise the limit if your licence and wiring allow."
            )
    check_path_loss(config)


def check_path_loss(config: Config, antennas: Mapping[RadioEntry, int] | None = None) -> None:
    """In the worst case, all other radios' antennas peak at once and in phase.

    A lab's own radio counts as having one antenna, unless `antennas` says otherwise.
    """
    loss_db, board_loss_db = config.safety.path_loss_db, config.safety.board_loss_db
    if loss_db is None:
        raise InputError(
            "safety.path_loss_db is missing. State the least loss between any two radios' antennas, "
            "attenuators included, so that the receivers can be checked against their damage limit."
        )
    radios, boards = named_radios(config), named_boards(config.access_point)
    peaks = {name: _peak_amplitude(entry, name, antennas or {}) for name, entry in radios.items()}
    shortfalls = []
    for victim, entry in radios.items():
        if (damage_dbm := damage_limit_dbm(entry)) is None:
            continue
        neighbours = boards.keys() - {victim} if victim in boards and board_loss_db is not None else set()
        near = sum(peaks[name] for name in neighbours) * math.sqrt(from_db(-(board_loss_db or 0)))
        far = sum(peaks[name] for name in radios.keys() - neighbours - {victim}) * math.sqrt(
            from_db(-loss_db)
        )
        room = math.sqrt(from_db(damage_dbm))
        if near + far > room:
            stated = (
                ("board_loss_db", board_loss_db, near, far)
                if near > far
                else ("path_loss_db", loss_db, far, near)
            )
            shortfalls.append((2 * to_db(near + far) - damage_dbm, victim, damage_dbm, room, stated))
    if shortfalls:
        excess_db, victim, damage_dbm, room, (key, stated_db, larger, smaller) = max(shortfalls)
        # If even the smaller part is too much, its own key is named next.
        needed_db = (stated_db or 0) + 2 * to_db(larger / (room - smaller if smaller < room else room / 2))
        raise InputError(
            f"safety.{key} = {stated_db:g} could put {damage_dbm + excess_db:+.1f} "
            f"dBm into the receiver of {victim}, whose damage limit is {damage_dbm:+g} dBm. Add attenuation "
            f"or distance until the loss is at least {math.ceil(needed_db)} dB. A lower power limit "
            "may not help: a radio calibrates itself at full level when it is tuned."
        )


def damage_limit_dbm(entry: RadioEntry) -> float | None:
    """None for a lab's own radio whose entry states none."""
    if entry.rx_damage_dbm is not None or entry.open_with is not None:
        return entry.rx_damage_dbm
    return board_profiles()[entry.board].rx_damage_dbm


def stated_power_limit_dbm(entry: RadioEntry, name: str) -> float:
    if entry.max_power_dbm is None:
        raise InputError(
            f"{name} has no max_power_dbm. A real radio transmits only under a stated limit: "
            "add the most that it may radiate, over all its antennas, to its entry."
        )
    return entry.max_power_dbm


def check_ranges(entry: RadioEntry, config: Config, name: str) -> None:
    profile = board_profiles()[entry.board]
    for key in ("carrier_hz", "sample_rate_hz"):
        value, (least, most) = getattr(config.link, key), getattr(profile, key)
        if not least <= value <= most:
            raise InputError(
                f"link.{key} = {value / 1e6:g}e6 is outside what {name} ({profile.title}) can do. "
                f"Choose a value from {least / 1e6:g}e6 to {most / 1e6:g}e6."
            )


def _peak_amplitude(entry: RadioEntry, name: str, antennas: Mapping[RadioEntry, int]) -> float:
    """The sum over a radio's antennas of their peak amplitudes, in √mW."""
    if entry.open_with is not None:
        peak_dbm = stated_power_limit_dbm(entry, name) + CHAIN_ALLOWANCE_DB + _CREST_DB
        return math.sqrt(antennas.get(entry, 1) * from_db(peak_dbm))
    profile = board_profiles()[entry.board]
    calibration_dbm = profile.tx_most_dbm + entry.amplifier_gain_db  # ignores the attenuation setting
    share_dbm = stated_power_limit_dbm(entry, name) + CHAIN_ALLOWANCE_DB - to_db(profile.antennas)
    signal_dbm = min(share_dbm + _CREST_DB, calibration_dbm + _CORNER_DB)
    return profile.antennas * math.sqrt(from_db(max(calibration_dbm, signal_dbm)))
