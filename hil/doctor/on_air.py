"""The checks that send tones: `lo`, `clock` and `ports`, from two bursts."""

from collections.abc import Generator, Iterator, Mapping

from hil.config.schema import ACCESS_POINT
from hil.doctor import ports
from hil.doctor.carriers import CLOCK_LINES, carrier_offset_hz, check_clock, check_lo
from hil.doctor.findings import Finding, Status, failure, run_check, skipped
from hil.doctor.tones import Spectrum, Tones, exchange, grid_shifts_hz
from hil.errors import BenchError
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio


def examine_tones(
    radios: Mapping[str, Radio], limits: Mapping[str, PowerLimits], downlink_key: str
) -> Generator[Finding, None, dict[str, float]]:
    """First the access point sends tones. Then so does every device that can follow its carrier.

    Returns those devices' carrier offsets in hertz.
    """
    info = radios[ACCESS_POINT].info
    try:
        # From every antenna, so that a dead one is not taken for a dead device.
        spectra = exchange(radios, limits, {ACCESS_POINT: [CLOCK_LINES] * info.antennas})
    except BenchError as error:
        yield failure("clock", None, error)
        return {}
    own_tones = spectra.pop(ACCESS_POINT).lines(CLOCK_LINES)
    offsets_hz = {}
    for name, spectrum in spectra.items():
        offset_hz = carrier_offset_hz(spectrum, own_tones, info.carrier_hz)
        yield (
            clock := run_check("clock", name, check_clock, offset_hz, info.carrier_hz, info.sample_rate_hz)
        )
        if offset_hz is not None and clock.status is Status.OK:
            offsets_hz[name] = offset_hz
    yield run_check("lo", ACCESS_POINT, check_lo, own_tones)
    for name in spectra:
        if name not in offsets_hz:
            yield from (skipped(check, "needs a clock check that passes", name) for check in ("lo", "ports"))
    yield from _examine_ports(radios, limits, offsets_hz, downlink_key)
    return offsets_hz


def _examine_ports(
    radios: Mapping[str, Radio],
    limits: Mapping[str, PowerLimits],
    offsets_hz: Mapping[str, float],
    downlink_key: str,
) -> Iterator[Finding]:
    info = radios[ACCESS_POINT].info
    lines = {name: ports.device_line(index, info.antennas) for index, name in enumerate(offsets_hz)}
    array_tones = ports.access_point_tones(info.antennas)
    tones = {ACCESS_POINT: array_tones} | {name: [[line]] for name, line in lines.items()}
    shifts_hz = grid_shifts_hz({ACCESS_POINT: 0.0, **offsets_hz}, info.sample_rate_hz)
    try:
        spectra = exchange({name: radios[name] for name in tones}, limits, tones, shifts_hz)
    except BenchError as error:
        yield failure("ports", None, error)
        return
    for name, line in lines.items():
        yield run_check("lo", name, check_lo, spectra[name].lines([line]))
    for name, line in lines.items():
        yield run_check("ports", name, ports.check_device_port, spectra[ACCESS_POINT].lines([line]))
    yield _examine_array(spectra, array_tones, lines, downlink_key)


def _examine_array(
    spectra: Mapping[str, Spectrum], tones: Tones, device_lines: Mapping[str, int], downlink_key: str
) -> Finding:
    if len(tones) == 1:
        return skipped("ports", "one antenna", ACCESS_POINT)
    array_lines = [line for pair in tones for line in pair]
    uplinks, downlinks = [], []
    for name, line in device_lines.items():
        up, down = spectra[ACCESS_POINT].lines([line]), spectra[name].lines(array_lines)
        if up and down:
            uplinks.append(up.amplitudes[:, 0])
            downlinks.append(ports.downlink_of(down))
    own_tones = spectra[ACCESS_POINT].lines(array_lines)
    return run_check("ports", ACCESS_POINT, ports.check_array, uplinks, downlinks, own_tones, downlink_key)
