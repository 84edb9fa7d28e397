import pytest

from firmware_cfg import board_profiles
from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.doctor.separate_clocks import SeparateClocks

REMEDIES = {"refit": "combiner_refit = true", "real": 'frame.encoding = "real"', "share": "share a clock"}


def advised(text):
    return {name for name, words in REMEDIES.items() if words in text}


@pytest.mark.parametrize(
    ("board", "devices", "encoding", "refits", "size", "remedies"),
    [
        ("pluto-2r2t", 2, "complex", True, "small", {"real"}),
        ("pluto-2r2t", 3, "complex", True, "large", {"real"}),
        ("pluto-2r2t", 4, "real", True, "small", set()),
        ("pluto-2r2t", 5, "real", True, "large", {"share"}),
        ("fmcomms5", 8, "complex", True, "large", {"real"}),
        ("fmcomms5", 9, "complex", True, "large", {"real", "share"}),
        ("fmcomms5", 2, "real", False, "large", {"refit"}),
    ],
)
def test_the_outlook_follows_the_bench(board, devices, encoding, refits, size, remedies):
    entries = {"access-point": RadioEntry(board=board)} | {f"d{n}": RadioEntry() for n in range(devices)}
    config = load_config("stock", {"frame.encoding": encoding, "corrections.combiner_refit": refits})
    outlook = SeparateClocks.of(entries, config, board_profiles()[board].antennas).predicted_cost()
    assert outlook.startswith(f"expect a {size} cost") and advised(outlook) == remedies


@pytest.mark.parametrize(
    ("phase", "unexplained", "cost", "remedies"),
    [
        (4.0, 0.0, "cost 3.0 dB", {"real"}),
        (396.0, -20.0, "cost 20.0 dB", {"real"}),  # the phase part was estimated 5 % high
        (0.9, 0.0, "cost 0.9 dB", set()),  # as on a weak link
        (-0.5, 0.0, "cost 0.0 dB", set()),  # an estimate may scatter below zero
    ],
)
def test_the_cost_is_the_phase_part_over_the_other_known_ones(phase, unexplained, cost, remedies):
    budget = {"noise": 3.0, "timing": 1.0, "phase": phase, "unexplained": unexplained}
    told = SeparateClocks(2, 4, "complex", refits=True).cost(budget)
    assert cost in told and advised(told) == remedies
