import numpy as np
import pytest

from hil.access_point.tracking.noise import NoiseFloor
from tests.support.bench import complex_normal


def test_the_antennas_of_an_absent_board_do_not_lower_the_floor():
    generator, floor = np.random.default_rng(0), NoiseFloor(4, working=[3])
    only_the_last = np.array([0, 0, 0, 1.0])[:, None]
    floor.measure(only_the_last * complex_normal(generator, 4, 4096), full_scale_w=1.0)
    measured_w = floor.mean_w
    assert floor.follow(1.2 * only_the_last * complex_normal(generator, 4, 104), signal_w=0.0)
    assert measured_w == pytest.approx(1, rel=0.05) and floor.mean_w == pytest.approx(measured_w, rel=0.02)
