"""Records the library, the commands and the configuration keys."""

import math
from enum import Enum
from pathlib import Path
from tempfile import TemporaryDirectory

import hil
from hil.config import PRESETS, Config, load_config
from hil.solver import SCHEMES
from tests.released.record.files import save
from tests.released.support import python_api
from tests.released.support.command_line import commands
from tests.released.support.frozen import PRIVATE_FIELDS
from tests.released.support.outputs import OUTPUTS

# Besides the fields, the members that the docs describe.
_METHODS = {
    "Testbed": "run run_round aggregate aggregate_held calibrate close __enter__ __exit__",
    "Recorder": "__call__ summary close __enter__ __exit__",
    "Calibration": "save load",
    "Problem": "available_power_w",
    "Radio": "now transmit capture set_tx_gain set_rx_gain take_slips mute close",
}


def record():
    save("python.json", _library())
    save("commands.json", commands())
    save("outputs.json", {name: _in_new_folder(make) for name, make in OUTPUTS.items()})
    save("config.json", _configuration())


def _in_new_folder(make):
    with TemporaryDirectory() as folder:
        return make(Path(folder))


def _library():
    library = {"names": hil.__all__, "signatures": {}, "fields": {}, "enumerations": {}}
    paths = [name for name in hil.__all__ if not name.endswith("Error")]
    paths += [f"{owner}.{name}" for owner, names in _METHODS.items() for name in names.split()]
    seen = []
    for path in paths:  # grows by the classes that fields hold
        if (found := python_api.find(path)) in seen:
            continue
        seen.append(found)
        if isinstance(found, type) and issubclass(found, Enum):
            library["enumerations"][path] = {member.name: member.value for member in found}
            continue
        library["signatures"][path] = python_api.parameters(found)
        if types := python_api.field_types(found):
            library["fields"][path] = list(types)
            holding_classes = [name for name, hint in types.items() if python_api.class_within(hint)]
            paths += [f"{path}.{name}" for name in holding_classes if name not in PRIVATE_FIELDS]
    library["schemes"] = {name: hil.solve(python_api.UPLINK, 0.1, scheme=name).mse for name in SCHEMES}
    return library | {"results": _in_new_folder(python_api.result_outlines)}


def _configuration():
    schema = Config.model_json_schema()
    accepted = {"version": [1]}
    for table, entry in schema["properties"].items():
        if reference := entry.get("items", entry).get("$ref"):
            prefix = "devices.0" if table == "devices" else table
            for key, rule in schema["$defs"][reference.rpartition("/")[2]]["properties"].items():
                if "$ref" not in rule.get("items", {}):  # a board's keys are those of any radio
                    accepted[f"{prefix}.{key}"] = _extremes(rule)
    accepted["run.seed"] = [0, 2**63 - 1]  # a float cannot say it
    for radio in ("access_point", "devices.0"):  # the schema's wider range is only for a lab's own driver
        accepted[f"{radio}.rx_gain_db"] = [-10, 73, None]
    return {
        "defaults": Config(devices=[{"name": "a"}]).model_dump(),
        "presets": {name: load_config(name).model_dump() for name in PRESETS},
        "accepted": accepted,
    }


def _extremes(rule):
    """Every choice that a key's JSON schema allows, and both ends of its range."""
    if "anyOf" in rule:
        return [value for each in rule["anyOf"] for value in _extremes(each)]
    match rule["type"]:
        case "null":
            return [None]
        case "boolean":
            return [False, True]
        case "string":
            return rule.get("enum", ["/" + "x" * (rule.get("maxLength", 5) - 1)])  # also serves as a path
        case "array":
            return [[end] for end in _extremes(rule["items"])]
    least = rule["minimum"] if "minimum" in rule else math.nextafter(rule["exclusiveMinimum"], math.inf)
    return [least, rule.get("maximum", 10**12)]
