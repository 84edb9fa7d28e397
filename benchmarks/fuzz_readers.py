"""Feeds damaged files to every reader: python benchmarks/fuzz_readers.py [CASES_PER_FILE [SEED]]

Each file is fuzzed in a process of its own, so that a crash or a hang in a library is counted too.
"""

import faulthandler
import logging
import multiprocessing
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.saved_files import damaged, is_read, write_samples

CASE_TIMEOUT_S = 30


def fuzz(reader: str, path: Path, cases: int, seed: int) -> None:
    warnings.simplefilter("error")
    logging.disable(logging.WARNING)  # what the readers say of a doubtful file
    faulthandler.enable()
    rng, content, read = np.random.default_rng(seed), path.read_bytes(), 0
    for _ in range(cases):
        faulthandler.dump_traceback_later(CASE_TIMEOUT_S, exit=True)
        target = path.with_name(f"{reader}-{path.name}")
        target.write_bytes(damaged(content, rng))
        read += is_read(reader, target)
    print(f"{reader:10} {path.name:20} {read:6} read, {cases - read:6} refused", flush=True)


def main(cases: int = 5000, seed: int = 0) -> int:
    folder, failures = Path(tempfile.mkdtemp(prefix="hil-fuzz-")), 0
    samples = write_samples(folder)
    shutil.copy(folder / "j.sigmf-data", folder / "capture-j.sigmf-data")
    for reader, path in samples:
        process = multiprocessing.Process(target=fuzz, args=(reader, path, cases, seed))
        process.start()
        process.join()
        if process.exitcode:
            failures += 1
            print(
                f"FAILED with exit code {process.exitcode} on {folder / f'{reader}-{path.name}'}", flush=True
            )
    print(f"{len(samples)} files, {cases} cases each: {failures} failed")
    if not failures:
        shutil.rmtree(folder)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
