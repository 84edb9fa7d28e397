import numpy as np

from hil.phy.packet import packet_payload, packet_symbols
from hil.protocol.broadcast import PACKET_SYMBOLS, Assignment, pack, quantised, unpack
from tests.support.bench import complex_normal

AT, NUMBER = 3_000_000_000, 7
ASSIGNMENT = Assignment(
    round=12, at=AT + 260_000, spacing_samples=20_000, coefficient=quantised(3e-4 - 1e-4j)
)


def test_a_quantised_coefficient_is_never_larger_and_errs_by_less_than_a_thousandth():
    generator = np.random.default_rng(0)
    wanted = complex_normal(generator, 2000) * 10 ** generator.uniform(-9, 1, 2000)
    carried = np.array([quantised(each) for each in wanted.tolist()])
    assert np.all(np.abs(carried) <= np.abs(wanted) * (1 + 1e-9))
    assert np.abs(carried / wanted - 1).max() < 6e-4
    assert [quantised(each) for each in carried.tolist()] == carried.tolist()
    assert quantised(0j) == quantised(1e-30j) == 0


def test_a_packet_crosses_a_rotated_and_noisy_channel():
    symbols = packet_symbols(pack(ASSIGNMENT, AT, NUMBER))
    assert len(symbols) == PACKET_SYMBOLS
    received = 1e-3 * (np.exp(2.5j) * symbols + 0.2 * complex_normal(np.random.default_rng(1), len(symbols)))
    assert unpack(packet_payload(received), AT, NUMBER) == ASSIGNMENT


def test_a_damaged_packet_and_one_of_another_time_or_sequence_number_are_refused():
    payload = pack(ASSIGNMENT, AT, NUMBER)
    number = int.from_bytes(payload)
    damaged = [(number ^ 1 << bit).to_bytes(len(payload)) for bit in range(8 * len(payload))]
    assert {unpack(each, AT, NUMBER) for each in [*damaged, bytes(len(payload))]} == {None}
    assert unpack(payload, AT + 448, NUMBER) is unpack(payload, AT, NUMBER + 1) is None
