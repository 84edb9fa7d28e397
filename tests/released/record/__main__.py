"""Records the fixtures of the newest release. tests/fixtures/README.md says how to run it."""

import sys
from importlib import import_module

from tests.released.support.frozen import NEWEST
from tests.released.support.processes import TODAY

if (TODAY / ".git").exists():
    sys.exit("This is a working copy of hil. Put an extracted release first on PYTHONPATH.")
if NEWEST.exists():
    sys.exit(f"{NEWEST} exists, and is never made anew.")
NEWEST.mkdir()
for part in ("surface", "stored", "simulator", "control"):
    import_module(f"tests.released.record.{part}").record()
