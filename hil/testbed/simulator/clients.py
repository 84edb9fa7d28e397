"""The simulator's truth, power meter and scene. Radio 0 is the access point, and 1 to K are the devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hil.radio.protocol import Pending
from hil.radio.simulator_link import SimulatorLink
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True)
class ChainGains:
    """One radio's true over nominal voltage gains at its present settings, one for each antenna."""

    tx: ComplexArray
    rx: ComplexArray


class Truth:
    """What no real bench can know. Only scoring and tests may read it."""

    def __init__(self, link: SimulatorLink, antennas: int) -> None:
        self._link, self._antennas = link, antennas

    def channels(self, offset_hz: float = 0.0) -> ComplexArray:
        """The (antennas, devices) gains now. With multipath they depend on the offset from the carrier."""
        return np.array(self._link.request("channels", offset_hz=offset_hz).samples)

    def downlink(self, offset_hz: float = 0.0) -> ComplexArray:
        """As `channels`, which are the uplink's, for the other direction."""
        both = self._link.request("channels", offset_hz=offset_hz, with_downlink=True).samples
        return np.array(both)[-self._antennas :]

    def energy(self) -> tuple[RealArray, RealArray]:
        """The joules that each radio has received from the others, and has radiated, up to now."""
        reply = self._link.request("energy").header
        return np.array(reply["received_j"]), np.array(reply["radiated_j"])

    def post_channels_and_energy(
        self, offset_hz: float, spans: Sequence[tuple[int, int]], board: int = 0
    ) -> Pending[tuple[ComplexArray, ComplexArray, RealArray | None]]:
        """`channels`, `downlink`, and the two rows of `energy` for these spans of a board's sample indices.

        A simulator of an older release gives no energy.
        """
        pending = self._link.post(
            "channels", offset_hz=offset_hz, spans=spans, with_downlink=True, board=board
        )

        def truth() -> tuple[ComplexArray, ComplexArray, RealArray | None]:
            reply = pending()
            rows = [reply.header[key] for key in ("received_j", "radiated_j") if key in reply.header]
            both = np.array(reply.samples)
            return both[: self._antennas], both[-self._antennas :], np.array(rows) if rows else None

        return truth

    def radiated_w(self, radio: int, start: int, length: int) -> RealArray:
        """Each antenna's mean power over a window of the radio's sample indices. ZMQ radios only."""
        return self._power_w("radiated_w", radio, start, length)

    def received_w(self, radio: int, start: int, length: int) -> RealArray:
        """As `radiated_w`, for what arrives from the other radios, without noise."""
        return self._power_w("received_w", radio, start, length)

    def air_power_w(self, leakage: bool = True) -> RealArray:
        """What each radio is radiating or has queued.

        A radio may leak its carrier even when muted; `leakage=False` leaves that out.
        """
        reply = self._link.request("air_power_w").header
        return np.array(reply["signal_w"]) + leakage * np.array(reply["leakage_w"])

    def chains(self) -> list[ChainGains]:
        gains = np.array(self._link.request("chains").samples)
        return [ChainGains(*radio) for radio in np.hsplit(gains, range(self._antennas, gains.shape[1]))]

    def _power_w(self, op: str, radio: int, start: int, length: int) -> RealArray:
        return np.array(self._link.request(op, radio=radio, start=start, length=length).header["power_w"])


class Meter:
    """Reads the most recent burst of the last two seconds at one antenna, with a fresh error each time."""

    def __init__(self, link: SimulatorLink) -> None:
        self._link = link

    def radiated_dbm(self, radio: int, port: int) -> float:
        return self._link.request("radiated_dbm", radio=radio, port=port).header["power_dbm"]

    def incident_dbm(self, radio: int, port: int) -> float:
        return self._link.request("incident_dbm", radio=radio, port=port).header["power_dbm"]


class Scene:
    """Changes to the simulated bench, each from now on. `board` picks one of radio 0's."""

    def __init__(self, link: SimulatorLink) -> None:
        self._link = link

    def next_channel(self, steps: int = 1) -> None:
        """Move on through the file's snapshots, or through the draws under per-round fading."""
        while steps > 0:  # a simulator of an older release takes one step at a time
            steps -= self._link.request("next_channel", steps=steps).header.get("steps", 1)

    def retune(self, radio: int, board: int | None = None) -> None:
        """Redraw the radio's chain gains and phases."""
        self._link.request("retune", **_names(radio, board))

    def slip(self, radio: int, kind: Literal["overflow", "underflow"], board: int | None = None) -> None:
        self._link.request("slip", kind=kind, **_names(radio, board))

    def plug(self, radio: int, state: Literal["in", "out"], board: int | None = None) -> None:
        """Take a ZMQ radio's power away, or give it back."""
        self._link.request("plug", state=state, **_names(radio, board))

    def interfere(
        self, radio: int, power_dbm: float, delay_s: float, duration_s: float, tone_hz: float | None = None
    ) -> None:
        """Put white noise of this power on each of the radio's antennas, or a tone so far off its carrier."""
        tone: dict[str, Any] = {} if tone_hz is None else {"tone_hz": tone_hz}
        self._link.request(
            "interfere", radio=radio, power_dbm=power_dbm, delay_s=delay_s, duration_s=duration_s, **tone
        )

    def block(self, radio: int, loss_db: float) -> None:
        """Set a device's extra path loss; 0 lifts it."""
        self._link.request("block", radio=radio, loss_db=loss_db)

    def stall(self, radio: int, seconds: float, board: int | None = None) -> None:
        """Hold back an iiod radio's replies for this long in wall time."""
        self._link.request("stall", seconds=seconds, **_names(radio, board))

    def drop(self, radio: int) -> None:
        """Cut an iiod radio's connections. It accepts new ones."""
        self._link.request("drop", radio=radio)

    def short_read(self, radio: int) -> None:
        """End an iiod radio's next block of samples halfway."""
        self._link.request("short_read", radio=radio)

    def swap_ports(self, radio: int) -> None:
        """Exchange an iiod radio's first two transmit ports; a second call puts them back."""
        self._link.request("swap_ports", radio=radio)


def _names(radio: int, board: int | None) -> dict[str, Any]:
    return {"radio": radio} | ({} if board is None else {"board": board})
