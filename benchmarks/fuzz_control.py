"""A long fuzzing run of the control messages. Usage: python benchmarks/fuzz_control.py [SESSIONS]"""

import logging
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.control_fuzz import fuzz_device

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(dict(fuzz_device(np.random.default_rng(1), int(sys.argv[1]) if len(sys.argv) > 1 else 100, 300)))
