"""A quick pass of benchmarks/fuzz_readers.py."""

import numpy as np
import pytest

from tests.support.saved_files import damaged, is_read, write_samples


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    rng, outcomes = np.random.default_rng(0), []
    for reader, path in write_samples(tmp_path):
        assert is_read(reader, path), path
        content = path.read_bytes()
        for _ in range(40):
            path.write_bytes(damaged(content, rng))
            outcomes.append(is_read(reader, path))
        path.write_bytes(content)
    assert 0.05 < np.mean(outcomes) < 0.95
