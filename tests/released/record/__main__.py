"""Records the fixtures from a release. tests/fixtures/README.md says how to run it."""

import sys
from importlib import import_module

from tests.released.support.frozen import RELEASED
from tests.released.support.processes import TODAY

if (TODAY / ".git").exists():
    sys.exit("This is a working copy of hil. Put an extracted release first on PYTHONPATH.")
if RELEASED.exists():
    sys.exit(f"{RELEASED} exists, and is never made anew.")
RELEASED.mkdir()
for part in ("surface", "stored", "simulator", "control"):
    import_module(f"tests.released.record.{part}").record()
