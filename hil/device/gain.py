"""A device's receive gain control. It moves the gain seldom, since each change rotates the phase."""

from collections import deque

from hil.radio.frontend import RxFrontEnd

_HEADROOM = 16  # 12 dB: full scale over a beam aimed at this device alone
_ONE_ANTENNA_HEADROOM = 64  # 18 dB: that channel fades far deeper, and its beacon is nearer the beam's power
# Rayleigh fading puts one beacon in 25 more than 14 dB down, and so all of these less than once in a billion.
_REMEMBERED_BEACONS = 8
# Hysteresis: the gain is held while it is at most this much too high, or twice this much too low. Rounds get
# the wider window, since a change there costs a sounding.
_SETTING_WINDOW_DB, _SOUNDING_WINDOW_DB = 3, 7


class DeviceGain:
    """Set for the strongest recent downlink. A gain that was raised in a fade would clip after it."""

    def __init__(self, rx: RxFrontEnd, power_w: float, antennas: int) -> None:
        self._rx = rx
        self._full_scale_w = power_w * (_HEADROOM if antennas > 1 else _ONE_ANTENNA_HEADROOM)  # with no loss
        self._downlink_gains: deque[float] = deque(maxlen=_REMEMBERED_BEACONS)

    def forget(self) -> None:
        self._downlink_gains.clear()

    def wanted_step_db(self, downlink_gain: float, is_in_round: bool) -> float:
        """0 unless the strongest possible beam would clip, or sink into quantisation noise."""
        self._downlink_gains.append(downlink_gain)
        step_db = self._rx.gain_for(self._full_scale_w * max(self._downlink_gains)) - self._rx.gain_db
        window_db = _SOUNDING_WINDOW_DB if is_in_round else _SETTING_WINDOW_DB
        return 0.0 if -window_db <= step_db <= 2 * window_db else step_db
