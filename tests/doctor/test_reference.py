import pytest

from hil.doctor.findings import run_check
from hil.doctor.reference import check_reference
from hil.radio.iio.identity import Identity

NAMES = ("access-point", "a", "b")


# At 915 MHz, each hertz of xo_correction over 40 MHz lowers the carrier by 22.875 Hz.
@pytest.mark.parametrize(
    ("stated_hz", "offsets_hz", "statuses"),
    [
        ((39_999_700, 40_000_200, 39_999_971), {"a": 310.0, "b": -95.0}, "ok ok ok"),  # stock Plutos
        ((39_999_700, 40_000_200), {"a": 2.0}, "ok ok"),  # each corrected so well that they agree
        ((40_000_000, 40_000_001), {"a": -22.9}, "ok failed"),
        ((40_000_200, 40_000_000), {"a": 4575.0}, "failed ok"),
        ((40_000_000, 40_000_200, 40_000_200), {"a": -4575.0, "b": 800.0}, "ok failed ok"),
        ((40_000_035, 40_000_035, 40_000_000), {"a": 0.0, "b": 800.6}, "failed ok ok"),
        ((None, 40_000_200), {"a": -4575.0}, "skipped failed"),
        ((40_000_000, 40_000_200), {}, "ok skipped"),  # without --transmit
        ((30_720_000, 40_000_000), {}, "ok ok"),  # two outputs of one synthesiser
        ((40_000_035, 40_000_035), {}, "ok ok"),
        ((40_000_035,), {}, "skipped"),  # nothing is known of the remote devices
    ],
)
def test_a_correction_fails_only_if_it_moves_a_radio_off_a_shared_reference(stated_hz, offsets_hz, statuses):
    identities = [Identity("ip:127.0.0.1", "model", None, None, {}, each) for each in stated_hz]
    bench = dict(zip(NAMES, identities, strict=False))
    findings = [
        run_check("reference", name, check_reference, name, bench, offsets_hz, 915e6) for name in bench
    ]
    assert [finding.status for finding in findings] == statuses.split()
