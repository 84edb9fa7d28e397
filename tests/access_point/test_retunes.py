"""Which changes in the reported downlinks are taken for a retune."""

import numpy as np
import pytest

from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.retunes import RetuneDetector
from hil.protocol.lock import Lock
from hil.protocol.messages import Report


def retuned_after(steady_soundings, before, after):
    """The indices of the devices that are blamed, when (antennas, devices) downlinks change so."""
    watch, views = RetuneDetector(), [DeviceState(k, f"device-{k}", None) for k in range(before.shape[1])]
    for sounding, downlinks in enumerate([before] * (1 + steady_soundings) + [after]):
        heard = {}
        for view, column, earlier in zip(views, downlinks.T, before.T, strict=True):
            gains = [(gain.real, gain.imag) for gain in column.astype(complex).tolist()]
            heard[view] = Report(
                lock=Lock.LOCKED, downlink=gains, channel_change=float((column != earlier).any())
            )
            view.paths.take(heard[view])
        blamed = watch.retuned(heard) if sounding else []  # the first is the start-up's
    return [view.index for view in blamed]


@pytest.mark.parametrize(("steady_soundings", "blamed"), [(1, []), (2, [0])])
def test_a_lone_device_must_have_stood_still_first(steady_soundings, blamed):
    assert retuned_after(steady_soundings, np.ones((2, 1)), np.array([[1j], [-1.1]])) == blamed


@pytest.mark.parametrize(
    ("after", "blamed"),
    [([1, 1.2, 1], [1]), ([1, 1.2, 0.9], []), ([1.2, 1.2, 1.2], [0, 1, 2]), ([1.4, 0.7, 1.1], [])],
)
def test_one_antenna_blames_one_device_or_a_step_that_all_share(after, blamed):
    assert retuned_after(0, np.ones((1, 3)), np.array([after])) == blamed


def test_a_device_whose_downlink_changes_shape_alone_has_moved():
    assert retuned_after(0, np.ones((2, 2)), np.array([[1, 1], [1, -1]])) == []
    assert retuned_after(0, np.ones((2, 2)), np.array([[1, 1.2], [1, 1.2]])) == [1]


@pytest.mark.parametrize(("steady_soundings", "blamed"), [(0, [0, 1]), (1, []), (2, [0, 1])])
def test_the_second_snapshot_of_a_channel_file_is_no_retune(steady_soundings, blamed):
    assert retuned_after(steady_soundings, np.ones((2, 2)), np.array([[1j, 1j], [-1, -1]])) == blamed
