"""What is written in the `aircomp` namespace is what its definition file says."""

import json
import re
from dataclasses import replace
from pathlib import Path

import sigmf

from hil.records.iq import encode

DEFINITION = (Path(__file__).parents[2] / "docs/aircomp.sigmf-ext.md").read_text("utf-8")


def test_every_key_of_the_extension_is_defined_for_the_object_that_holds_it(recorded):
    metadata = json.loads((recorded.folder / "iq/000000.sigmf-meta").read_text())
    (extension,) = metadata["global"]["core:extensions"]
    assert DEFINITION.startswith(
        f"# The `{extension['name']}` SigMF extension, version {extension['version']}\n"
    )
    sections = dict(re.findall(r"(?ms)^## (\w+)\n(.*?)(?=^## |\Z)", DEFINITION))
    for name, objects in metadata.items():
        defined = set(re.findall(r"(?m)^\| `(aircomp:\w+)`", sections[name.capitalize()]))
        for each in [objects] if name == "global" else objects:
            assert {key for key in each if not key.startswith("core:")} == defined


def test_the_global_index_is_the_access_points_count_unless_that_is_negative(recorded):
    signals = recorded.results[0].signals
    early = replace(signals, pilots=replace(signals.pilots, start=-5))
    for each, first in ((signals, signals.pilots.start), (early, None)):
        metadata = json.loads(encode(0, each, recorded.config.link, simulated=True)[2])
        sigmf.SigMFFile(metadata).validate()
        assert [segment.get("core:global_index") for segment in metadata["captures"]] == [
            first,
            signals.data.start,
        ]
