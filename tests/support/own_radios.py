"""Drivers for `open_with`, all made from the example's: one with other scales of gain, and faulty ones."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np

import hil

EXAMPLES = Path(__file__).parents[2] / "examples"
ZmqRadio = runpy.run_path(str(EXAMPLES / "own_radio.py"))["ZmqRadio"]


class Board(ZmqRadio):
    """Its URI ends in a board's number, after the radio's."""

    def __init__(self, settings):
        uri, _, board = settings.uri.partition("#")
        self.board = {"board": int(board)} if board else {}
        super().__init__(replace(settings, uri=uri))

    def _ask(self, op, *frames, **fields):
        return super()._ask(op, *frames, **fields, **self.board)


class OtherScales(Board):
    """Its gains count up from 0 to send, and from 99 to receive, in steps of 2 dB."""

    TX_DB, RX_DB = 89.75, 100.0

    def __init__(self, settings):
        super().__init__(settings)
        info = self.info
        self.info = replace(
            info,
            tx_full_scale_dbm=info.tx_full_scale_dbm - self.TX_DB,
            rx_full_scale_dbm=info.rx_full_scale_dbm + self.RX_DB,
            tx_gain_range_db=(0.0, 88.0),
            rx_gain_range_db=(100.0, 172.0),
        )

    def set_tx_gain(self, gain_db):
        return super().set_tx_gain(min(max(gain_db, 0), 88) // 2 * 2 - self.TX_DB) + self.TX_DB

    def set_rx_gain(self, gain_db):
        return super().set_rx_gain(min(max(gain_db, 100), 172) // 2 * 2 - self.RX_DB) + self.RX_DB


class NeverMutesByItself(ZmqRadio):
    def close(self):
        self._socket.close()


class Sloppy(ZmqRadio):
    """It sends 40 samples late, keeps its bursts when muted, and overstates its transmit gain's steps."""

    def transmit(self, start, samples):
        return super().transmit(start + 40, samples)

    def mute(self):
        pass

    def set_tx_gain(self, gain_db):
        super().set_tx_gain(gain_db / 2 - 5)
        return max(gain_db, -89.75)


def raises(settings):
    raise OSError("no such USB device")


def returns_nothing(settings):
    pass


def with_info(**changes):
    def open_radio(settings):
        radio = ZmqRadio(settings)
        radio.info = replace(radio.info, **changes)
        return radio

    return open_radio


unknown_level = with_info(tx_full_scale_dbm=float("nan"))
other_carrier = with_info(carrier_hz=2.4e9)
no_antennas = with_info(antennas=0)
text_for_a_lead = with_info(lead_samples="soon")
negative_lead = with_info(lead_samples=-1)
reversed_gains = with_info(tx_gain_range_db=(0.0, -89.75))
many_antennas = with_info(antennas=64)


class ShortCaptures(ZmqRadio):
    def capture(self, start, length):
        return hil.Capture(start, super().capture(start, length).samples[:, 1:], frozenset())


class NanCaptures(ZmqRadio):
    def capture(self, start, length):
        return hil.Capture(start, super().capture(start, length).samples * float("nan"), frozenset())


class OpensOnTheAir(ZmqRadio):
    def __init__(self, settings):
        super().__init__(settings)
        self.set_tx_gain(-10)
        self.transmit(self.now() + 100_000, np.full((1, 1000), 0.5, np.complex64))


class NoGainBack(ZmqRadio):
    def set_rx_gain(self, gain_db):
        return float("nan")
