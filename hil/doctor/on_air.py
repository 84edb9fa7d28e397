"""The checks that send tones: `lo`, `clock` and `ports`, from two bursts."""

from collections.abc import Iterator, Mapping

from hil.config.schema import ACCESS_POINT
from hil.doctor import ports
from hil.doctor.carriers import check_clock, check_lo
from hil.doctor.findings import Finding, Status, failure, run_check, skipped
from hil.doctor.tones import Spectrum, Tones, exchange
from hil.errors import BenchError
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio


def examine_tones(
    radios: Mapping[str, Radio], limits: Mapping[str, PowerLimits], downlink_key: str
) -> Iterator[Finding]:
    """First the access point sends one tone. Then every radio on its clock sends tones of its own."""
    info = radios[ACCESS_POINT].info
    try:
        # From every antenna, so that a dead one is not taken for a dead device.
        spectra = exchange(radios, limits, {ACCESS_POINT: [[0]] * info.antennas})
    except BenchError as error:
        yield failure("clock", None, error)
        return
    own_tone = spectra.pop(ACCESS_POINT).lines([0])
    clocks = [
        run_check("clock", name, check_clock, spectrum, own_tone, info.carrier_hz)
        for name, spectrum in spectra.items()
    ]
    yield from clocks
    yield run_check("lo", ACCESS_POINT, check_lo, own_tone)

    # A device on another clock might send on another's line.
    devices = [name for name, clock in zip(spectra, clocks, strict=True) if clock.status is Status.OK]
    for name in spectra:
        if name not in devices:
            yield from (skipped(check, "needs the shared clock", name) for check in ("lo", "ports"))
    lines = {name: ports.device_line(index, info.antennas) for index, name in enumerate(devices)}
    array_tones = ports.access_point_tones(info.antennas)
    tones = {ACCESS_POINT: array_tones} | {name: [[line]] for name, line in lines.items()}
    try:
        spectra = exchange({name: radios[name] for name in tones}, limits, tones)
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
