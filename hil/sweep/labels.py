"""Configuration keys as a plot names them: in words, and with their units."""

from typing import Any

from hil.sweep.keys import value_text

# Only keys whose own words read badly. The rest, and any new key, are named by `_name_and_unit`.
_NAMES = {
    "link.power_dbm": "Transmit power",
    "link.noise_dbm": "Noise power",
    "link.efficiency": "Harvesting efficiency",
    "link.antenna_power_dbm": "Power limit per antenna",
    "link.device_power_dbm": "Power limit per device",
    "link.carrier_hz": "Carrier frequency",
    "sim.antennas": "Number of antennas",
    "sim.access_point_boards": "Number of access point boards",
    "sim.devices": "Number of devices",
    "sim.distances_m": "Device distance",
    "sim.gain_at_1m_db": "Path gain at 1 m",
    "sim.path_loss_exponent": "Path-loss exponent",
    "sim.doppler_hz": "Doppler frequency",
    "sim.channels": "Channel file",
}
# A random walk grows with the root of time, which its key's name leaves out.
_WALKS = {"sim.phase_walk_deg", "sim.synthesiser_walk_deg", "sim.frequency_wander_hz"}
_UNITS = {
    "db": "dB",
    "dbc": "dBc",
    "dbfs": "dBFS",
    "dbm": "dBm",
    "deg": "°",
    "hz": "Hz",
    "j": "J",
    "m": "m",
    "mb": "MB",
    "ms": "ms",
    "ppm": "ppm",
    "rad": "rad",
    "s": "s",
    "w": "W",
}
_ABBREVIATIONS = {"dc", "iq", "lo", "mse", "rf", "rx", "snr", "tx", "uri"}
_UNSPOKEN_SECTIONS = {"run", "link", "frame", "sim"}  # their keys are clear without them


def axis_label(key: str) -> str:
    """Such as "Transmit power (dBm)"."""
    name, unit = _name_and_unit(key)
    return f"{name} ({unit})" if unit else name


def setting_label(key: str, value: Any) -> str:
    """Such as "Transmit power: 20 dBm"."""
    name, unit = _name_and_unit(key)
    if not unit or value is None or isinstance(value, str):  # "none" has no unit
        return f"{name}: {value_text(value)}"
    return f"{name}: {value_text(value)}{'' if unit.startswith('°') else ' '}{unit}"


def _name_and_unit(key: str) -> tuple[str, str]:
    *sections, last = key.split(".")
    words, unit = _split_unit(last.split("_"))
    words = [*words, "correction"] if sections == ["corrections"] else [*_section_words(sections), *words]
    name = " ".join(word.upper() if word in _ABBREVIATIONS else word for word in words)
    return _NAMES.get(key, name[:1].upper() + name[1:]), unit + "/√s" * (key in _WALKS)


def _split_unit(words: list[str]) -> tuple[list[str], str]:
    match words:
        case [*name, top, "per", bottom] if name and top in _UNITS and bottom in _UNITS:
            return name, f"{_UNITS[top]}/{_UNITS[bottom]}"
        case [*name, "per", bottom] if name and bottom in _UNITS:
            return name, f"1/{_UNITS[bottom]}"
        case [*name, unit] if name and unit in _UNITS:
            return name, _UNITS[unit]
    return words, ""


def _section_words(sections: list[str]) -> list[str]:
    words: list[str] = []
    for section in sections:
        if section.isdecimal() and words:  # `devices.0` is device 1, as in a run's output
            words[-1:] = [words[-1].removesuffix("s"), str(int(section) + 1)]
        elif section not in _UNSPOKEN_SECTIONS:
            words += section.split("_")
    return words
