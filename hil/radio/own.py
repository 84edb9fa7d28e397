"""A lab's own radio: opened by its entry's `open_with` function, and checked against the `Radio` protocol."""

import logging
import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from hil.config.schema import Config, RadioEntry
from hil.errors import BenchError, InputError, RadioError
from hil.limits import MAX_ANTENNAS
from hil.radio import exits
from hil.radio.protocol import Capture, Radio, RadioFlag, RadioInfo, RadioSettings, is_tuned_to
from hil.radio.safety import stated_power_limit_dbm
from hil.references import import_function
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_METHODS = ("now", "transmit", "capture", "set_tx_gain", "set_rx_gain", "take_slips", "mute", "close")
_REMEDY = "Hold the driver to the contract with `pytest --hil-radios FILE`."


def load_driver(reference: str) -> Callable[[RadioSettings], Any]:
    return import_function(reference, "open_with", example="open_radio", argument="hil.RadioSettings")


class OwnRadio:
    """Whatever the driver raises is a `RadioError`, and every way out of the program closes it."""

    def __init__(self, entry: RadioEntry, config: Config) -> None:
        self._name = str(entry.open_with)
        settings = RadioSettings(
            uri=entry.uri,
            carrier_hz=config.link.carrier_hz,
            sample_rate_hz=config.link.sample_rate_hz,
            amplifier_gain_db=entry.amplifier_gain_db,
            max_power_dbm=stated_power_limit_dbm(entry, self._name),
            timeout_s=config.driver.timeout_s,
        )
        open_radio = load_driver(self._name)
        self._radio: Radio | None = None
        radio = self._guarded("opening", lambda: open_radio(settings))
        self._radio = radio
        exits.guard(self.close)
        try:
            if lacking := [name for name in _METHODS if not callable(getattr(radio, name, None))]:
                raise InputError(
                    f"open_with {self._name!r} returned a {type(radio).__name__} with no {lacking[0]}(). "
                    "It must return a hil.Radio."
                )
            self.mute()
            self.info = self._checked(self._guarded("info", lambda: radio.info), settings, entry.serial)
        except BaseException:
            self.close()
            raise

    def now(self) -> int:
        return self._call("now", int)

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[RadioFlag]:
        return self._call("transmit", _flags, int(start), samples)

    def capture(self, start: int, length: int) -> Capture:
        def whole(capture: Capture) -> Capture:
            samples = np.asarray(capture.samples, np.complex64)
            if samples.shape != (self.info.antennas, length) or not np.isfinite(samples).all():
                raise ValueError(f"the samples must be finite and shaped {self.info.antennas, length}")
            return Capture(int(start), samples, _flags(capture.flags))

        return self._call("capture", whole, int(start), int(length))

    def set_tx_gain(self, gain_db: float) -> float:
        return self._call("set_tx_gain", _finite, float(gain_db))

    def set_rx_gain(self, gain_db: float) -> float:
        return self._call("set_rx_gain", _finite, float(gain_db))

    def take_slips(self) -> frozenset[RadioFlag]:
        return self._call("take_slips", _flags)

    def mute(self) -> None:
        self._call("mute", lambda _: None)

    def close(self) -> None:
        """It is muted first, in case its own `close` forgets to."""
        for method in ("mute", "close") if self._radio is not None else ():
            try:
                self._call(method, lambda _: None)
            except (BenchError, InputError) as error:
                _log.warning("could not %s a radio: %s", method, error)
        self._radio = None
        exits.release(self.close)

    def _call(self, method: str, checked: Callable[[Any], Any], *arguments: object) -> Any:
        if (radio := self._radio) is None:
            raise RadioError(f"The radio of {self._name} is closed.")
        return self._guarded(f"{method}()", lambda: checked(getattr(radio, method)(*arguments)))

    def _guarded(self, step: str, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except (BenchError, InputError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).rstrip('.')!r:.300}"
            raise RadioError(f"the driver {self._name} failed in {step} ({cause}). {_REMEDY}") from error

    def _checked(self, stated: Any, settings: RadioSettings, serial: str | None) -> RadioInfo:
        """The power limits rest on these figures."""
        try:
            info = RadioInfo(*astuple(stated))
            info = TypeAdapter(RadioInfo).validate_python(vars(info))
        except (TypeError, ValidationError) as error:
            raise InputError(
                f"The info of {self._name} is no hil.RadioInfo: {str(error)!r:.300}. {_REMEDY}"
            ) from None
        ranges_db = info.tx_gain_range_db, info.rx_gain_range_db
        levels = info.tx_full_scale_dbm, info.rx_full_scale_dbm, *ranges_db[0], *ranges_db[1]
        is_tuned = is_tuned_to(info, settings.sample_rate_hz, settings.carrier_hz)
        problems = {
            f"1 to {MAX_ANTENNAS} antennas": not 1 <= info.antennas <= MAX_ANTENNAS,
            "a lead of 0 or more": info.lead_samples < 0,
            "finite levels and gains": not all(map(math.isfinite, levels)),
            "each gain range as (least, most)": any(least > most for least, most in ranges_db),
            "link.sample_rate_hz and link.carrier_hz": not is_tuned,
            f"the serial {serial!r}": serial not in (None, info.identity),
        }
        for wanted, is_wrong in problems.items():
            if is_wrong:
                raise InputError(
                    f"The radio of {self._name} must report {wanted}, but reports {info}. Correct one."
                )
        return info


def _flags(flags: Any) -> frozenset[RadioFlag]:
    return frozenset(map(RadioFlag, flags))


def _finite(gain_db: Any) -> float:
    if not math.isfinite(gain_db):
        raise ValueError("it must return the gain that it set")
    return float(gain_db)
