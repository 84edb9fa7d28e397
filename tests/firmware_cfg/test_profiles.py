from importlib.resources import files
from typing import get_args

import pytest

from firmware_cfg import board_profiles
from firmware_cfg.profiles import parse_profiles
from hil.config.schema import Board

BOARDS = files("firmware_cfg").joinpath("boards.toml").read_text("utf-8")


def test_every_board_of_the_configuration_has_a_profile():
    assert {name: profile.antennas for name, profile in board_profiles().items()} == dict(
        zip(get_args(Board), (1, 2, 2, 4), strict=True)
    )


@pytest.mark.parametrize(
    ("carrier_hz", "gain_db"), [(915e6, (-1, 73)), (1.3e9, (-1, 73)), (2.4e9, (-3, 71)), (5.8e9, (-10, 62))]
)
def test_the_receive_gain_range_follows_the_carrier(carrier_hz, gain_db):
    assert board_profiles()["ad9361"].rx_gain_db(carrier_hz) == gain_db


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("[325e6, 3.8e9]", "[3.8e9, 325e6]", "least, most"),
        ("antennas = 4", "antennas = 2", "two antennas"),
        ("up_to_hz = 6.0e9", "up_to_hz = 5.0e9", "highest carrier"),
        ("is_pluto", "is_plutto", "Extra inputs"),
        ("version = 1", "version = 2", "version"),
    ],
)
def test_a_wrong_profile_is_refused(right, wrong, message):
    with pytest.raises(ValueError, match=message):
        parse_profiles(BOARDS.replace(right, wrong))
