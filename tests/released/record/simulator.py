"""Records a client that uses every op of docs/simulator.md, and makes each kind of mistake."""

import numpy as np

from tests.released.record.files import save_transcript
from tests.released.support.processes import set_flags
from tests.released.support.transcript import SESSION, Player

_SETTINGS = {
    "sim.antennas": 2,
    "sim.distances_m": "[3,5]",
    "sim.fading": "per-round",
    "sim.delay_spread_s": 2e-7,
    "sim.clock_error_ppm": 1,
}
_ARGUMENTS = ["lab", "--seed", "11", *set_flags(_SETTINGS)]
_LENGTH = 256


class _Client:
    def __init__(self, player):
        self._player, self.steps, self.samples = player, [], {}

    def ask(self, op, samples=None, to="bench", **fields):
        step, number = {"to": to, "send": {"version": 1, "op": op, **fields}}, len(self.steps)
        if samples is not None:
            step["send"] |= {"dtype": samples.dtype.name, "shape": samples.shape}
            self.samples[f"sent {number}"] = samples
        step["reply"], received = self._player.play(step, samples)
        if received is not None:
            self.samples[f"reply {number}"] = received
        self.steps.append(step)
        return step["reply"]

    def radio(self, radio, op, samples=None, **fields):
        return self.ask(op, samples, radio=radio, session=SESSION, **fields)

    def truth(self, op, **fields):
        return self.ask(op, to="truth", **fields)


def record():
    with Player(_ARGUMENTS) as player:
        client = _Client(player)
        client.ask("describe")
        lead = max(client.ask("open", radio=radio)["info"]["lead_samples"] for radio in range(3))
        _links(client, lead)
        _scene(client, lead)
        _batches(client, lead)
        _mistakes(client)
    save_transcript("simulator", _ARGUMENTS, client.steps, client.samples)


def _tones(antennas, dtype, amplitude=0.4):
    cycles = np.outer([0.05, -0.11][:antennas], np.arange(_LENGTH))
    return (amplitude * np.exp(2j * np.pi * cycles)).astype(dtype)


def _burst(client, lead, sender, receiver, meanwhile=lambda: None):
    """Send tones and capture them. Returns where they start, in each radio's counts."""
    sent_at, heard_at = (client.radio(each, "now")["count"] + lead + 100 for each in (sender, receiver))
    samples = _tones(1, np.complex128) if sender else _tones(2, np.complex64)
    client.radio(sender, "transmit", samples, start=sent_at)
    meanwhile()
    client.radio(receiver, "capture", start=heard_at - 16, length=_LENGTH + 32)
    return sent_at, heard_at


def _links(client, lead):
    for radio, tx_gain_db, rx_gain_db in ((0, -30.1, 45.7), (1, -3.0, 20.0), (2, 5.0, 100.0)):
        client.radio(radio, "set_tx_gain", gain_db=tx_gain_db)
        client.radio(radio, "set_rx_gain", gain_db=rx_gain_db)
    for sender, receiver in ((0, 1), (1, 0)):
        sent_at, heard_at = _burst(client, lead, sender, receiver, lambda: client.truth("air_power_w"))
        client.ask("radiated_dbm", radio=sender, port=1 - sender)
        client.ask("incident_dbm", radio=receiver, port=1 - receiver)
        client.truth("radiated_w", radio=sender, start=sent_at, length=_LENGTH)
        client.truth("received_w", radio=receiver, start=heard_at, length=_LENGTH)
    client.truth("energy")
    client.ask("radiated_dbm", radio=2, port=0)  # it has sent nothing
    _burst(client, lead, 0, 2)  # clips the receiver
    now = client.radio(2, "now")["count"]
    client.radio(2, "transmit", _tones(1, np.complex64), start=now)  # late
    client.radio(2, "transmit", _tones(1, np.complex64, 2.0), start=now + lead + 100)  # clips
    client.radio(2, "mute")
    client.truth("air_power_w")
    client.radio(2, "capture", start=now - 3_000_000, length=8)  # no longer held


def _scene(client, lead):
    client.truth("channels")
    client.truth("channels", offset_hz=2e5)
    client.ask("next_channel")
    client.ask("block", radio=1, loss_db=6.0)
    client.truth("channels")
    client.ask("block", radio=1, loss_db=0)
    client.truth("chains")
    client.ask("retune", radio=0)
    client.truth("chains")
    client.ask("interfere", radio=1, power_dbm=-35.0, delay_s=0.0, duration_s=0.2)
    _burst(client, lead, 0, 1)
    for kind in ("overflow", "underflow"):
        client.ask("slip", radio=1, kind=kind)
        client.radio(1, "capture", start=client.radio(1, "now")["count"], length=64)
        client.radio(1, "take_slips")
    client.radio(1, "take_slips")


def _batches(client, lead):
    client.ask("next_channel", steps=3)
    client.ask("interfere", radio=2, power_dbm=-40.0, delay_s=0.0, duration_s=0.5, tone_hz=1e5)
    client.radio(2, "set_rx_gain", gain_db=20.0)
    sent_at, heard_at = (client.radio(each, "now")["count"] + lead + 100 for each in (0, 2))
    sent, heard = ([[at, _LENGTH // 2], [at + _LENGTH, _LENGTH // 2]] for at in (sent_at, heard_at))
    client.radio(0, "transmit_many", _tones(2, np.complex64), windows=sent)
    client.radio(2, "capture_many", windows=heard)
    spans = [[sent_at, sent_at + _LENGTH]]
    client.truth("energy", spans=spans)
    client.truth("channels", spans=spans, with_downlink=True)
    client.ask("plug", radio=2, state="out")
    client.radio(2, "now")
    client.ask("plug", radio=2, state="in")


def _mistakes(client):
    client.ask("no_such_op")
    client.ask("now", version=0)
    client.ask("open", radio=3)
    client.ask("channels")  # the truth is not served on the bench's endpoint
    client.truth("open", radio=0)
    client.radio(0, "transmit", start=0)
    client.radio(0, "capture", start=0, length=2**40)
    client.ask("now", radio=0, session="from before a restart")
    client.radio(0, "now")  # it goes on serving
