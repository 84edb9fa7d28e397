"""Whether each radio's stored `xo_correction` suits the clock that it runs on.

A correction is right for a radio's own oscillator and wrong for a shared reference, and a radio does not say
which it has. The carriers show it: on a shared reference, they differ by exactly the corrections.
"""

from collections.abc import Mapping

from hil.config.schema import ACCESS_POINT
from hil.doctor.carriers import is_shared
from hil.doctor.findings import NotCheckedError
from hil.errors import BenchError
from hil.radio.iio.identity import Identity

# References are round, like 10, 19.2, 30.72 or 40 MHz, and a correction moves one by under half of this.
_ROUND_REFERENCE_HZ = 20_000


def check_reference(
    name: str,
    bench: Mapping[str, Identity],
    offsets_hz: Mapping[str, float],
    carrier_hz: float,
    first: str = ACCESS_POINT,
) -> str:
    """`offsets_hz` are the measured carriers of the other radios, over that of the `first` board."""
    if (stated_hz := bench[name].xo_correction_hz) is None:
        raise NotCheckedError("the radio reports no xo_correction")
    nominal_hz = _nominal_hz(stated_hz)
    if stated_hz == nominal_hz:
        return f"{nominal_hz / 1e6:g} MHz, with no correction"
    if len(bench) > 1 and all(each.xo_correction_hz == stated_hz for each in bench.values()):
        return f"{stated_hz} Hz, as on every other radio"
    seen = f"xo_correction is {stated_hz}, which moves its carrier by {1e6 * _shift(bench[name]):+.2f} ppm"
    measured_hz = {
        each: hz for each, hz in offsets_hz.items() if name in (first, each) and {first, each} <= bench.keys()
    }
    if not measured_hz:
        raise NotCheckedError(f"{seen}; it takes the clock check to tell whether that suits its clock")
    apart_hz = {device: hz for device, hz in measured_hz.items() if not is_shared(hz)}
    for device, offset_hz in apart_hz.items():
        if is_shared(offset_hz - carrier_hz * (_shift(bench[device]) - _shift(bench[first]))):
            raise BenchError(
                f"{seen} on a shared {nominal_hz / 1e6:g} MHz reference, so the clocks only look separate. "
                'On a Pluto, set clock = "external", apply the lines from `hil firmware FILE` and reboot it; '
                "on another board, run "
                f"`iio_attr -u {bench[name].uri} -d ad9361-phy xo_correction {nominal_hz}`."
            )
    return f"{seen} and does no harm"


def _nominal_hz(stated_hz: int) -> int:
    return _ROUND_REFERENCE_HZ * max(round(stated_hz / _ROUND_REFERENCE_HZ), 1)


def _shift(identity: Identity) -> float:
    """The fraction by which a radio's correction raises its carrier."""
    stated_hz = identity.xo_correction_hz
    return _nominal_hz(stated_hz) / stated_hz - 1 if stated_hz else 0.0
