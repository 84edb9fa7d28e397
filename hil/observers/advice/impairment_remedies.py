"""Remedies for what imperfect radios and channels add to the error."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from hil.access_point.design.levels import usual_pilot_fraction
from hil.config import with_overrides
from hil.config.schema import MIN_SAMPLE_RATE_HZ, Driver
from hil.observers.advice.evidence import Evidence
from hil.observers.advice.link_model import slots_fit
from hil.observers.advice.remedy import LINK, Effort, Parts, Remedy
from hil.radio.safety import named_radios

# The parts of the budget that grow when each correction is off.
_PARTS_BY_CORRECTION = {
    "timing_advance": ("timing",),
    "sample_clock": ("timing",),
    "carrier_offset": ("phase",),
    "phase_tracking": ("phase",),
    "common_phase": ("phase",),
    "combiner_refit": ("phase", "channel_estimation"),
    "channel_averaging": ("channel_estimation",),
    "dc_removal": ("unexplained",),
}
_ONLY_FOR_SEPARATE_CLOCKS = ("sample_clock", "carrier_offset")
_CLOCK_KEYS = ("clock_error_ppm", "frequency_wander_hz", "frequency_drift_hz_per_s")
_WALK_KEYS = ("phase_walk_deg", "synthesiser_walk_deg")
_SHORT_LATENCY_S = 0.1  # a queue of 40 ms and its margin: about the least that a Pluto on USB holds
_LOWER_RATE_SHARE = 0.25
# Of the error of sending nothing. Phases that cost this much may stay incoherent at any latency: at 100°/√s
# they cost a third, and a shorter latency gained nothing on average.
_SATURATED_PHASE = 0.1
_PHASES_MOVE = "The devices' phases move while their signals wait to leave."
_CHANNEL_MOVES = "The channel moves between the pilots and the data."
_MULTIPATH = "Multipath smears each symbol into its neighbours."


class ImpairmentRemedies:
    def __init__(self, evidence: Evidence, parts: Parts, link_part_with: Callable[[dict], float]) -> None:
        self._evidence, self._config, self._parts = evidence, evidence.config, parts
        self._link_part_with = link_part_with
        sim = self._config.sim
        self._clock_settings = {f"sim.{key}": 0 for key in _CLOCK_KEYS if getattr(sim, key)}
        is_wired = all(each.clock == "external" for each in named_radios(self._config).values())
        self._shares_clock = not self._clock_settings if self._config.has_own_simulator else is_wired
        # Only a simulated channel is known to be static. A real one may move.
        self._is_static = self._config.has_own_simulator and not sim.doppler_hz
        self._drifting_parts = ("phase",) if self._is_static else ("phase", "channel_estimation")
        is_phase = max(self._drifting_parts, key=parts.__getitem__) == "phase"
        self._drift_reason = _PHASES_MOVE if is_phase else _CHANNEL_MOVES

    def __iter__(self) -> Iterator[Remedy]:
        for remedies in (
            self._corrections,
            self._pilots,
            self._encoding,
            self._latency,
            self._oscillators,
            self._motion,
            self._filters,
            self._multipath,
            self._unexplained,
        ):
            yield from remedies()

    def _scaled(self, factor: float, *names: str) -> Parts:
        return {name: factor * self._parts[name] for name in names}

    def _corrections(self) -> Iterator[Remedy]:
        off = {
            name: parts
            for name, parts in _PARTS_BY_CORRECTION.items()
            if not getattr(self._config.corrections, name)
            and not (self._shares_clock and name in _ONLY_FOR_SEPARATE_CLOCKS)
        }
        for part in self._parts:
            settings: dict[str, Any] = {f"corrections.{name}": True for name in off if part in off[name]}
            reason = f"{'Corrections are' if len(settings) > 1 else 'A correction is'} switched off."
            if settings:
                yield Remedy(Effort.FREE, reason, {part: 0.0}, settings, is_best_case=True)

    def _pilots(self) -> Iterator[Remedy]:
        """The error variance of channel and timing estimates is inversely proportional to pilot energy."""
        frame, devices = self._config.frame, len(self._evidence.snapshots[-1].device_indices)
        usual = usual_pilot_fraction(devices, frame.data_symbols)
        if (now := frame.pilot_energy_fraction or usual) < usual:
            parts = self._scaled(now / usual, "channel_estimation", "timing")
            settings = {"frame.pilot_energy_fraction": None}
            yield Remedy(
                Effort.FREE, "The pilots are too weak.", parts, settings, is_best_case=not self._is_static
            )

    def _encoding(self) -> Iterator[Remedy]:
        """Where noise outweighs drift, a longer charge makes better use of the same air time."""
        by_drift = sum(self._parts[name] for name in self._drifting_parts)
        if self._config.frame.encoding == "complex" and 2 * by_drift > self._parts[LINK]:
            settings, cost = {"frame.encoding": "real"}, "A value then takes twice the air time."
            # Taking the real part halves a circular error, and removes nearly all of a small phase error.
            parts = self._scaled(0.5, *self._parts) | {"phase": 0.0, LINK: self._link_part_with(settings)}
            reason = _MULTIPATH if self._parts["echoes"] > by_drift else self._drift_reason
            yield Remedy(Effort.TRADE, reason, parts, settings, cost=cost, is_best_case=True)

    def _latency(self) -> Iterator[Remedy]:
        """A phase's variance is proportional to the latency, and real encoding's error to its square."""
        config, remedy = self._config, Remedy(Effort.TRADE, self._drift_reason, {})
        if self._config.has_own_simulator and config.sim.interface == "zmq":
            now_s, cost = config.sim.latency_s, "That stands for a shorter queue in the radios' driver."
            remedy = replace(remedy, settings={"sim.latency_s": _SHORT_LATENCY_S}, cost=cost)
        elif not config.simulated and not any(each.open_with for each in named_radios(config).values()):
            now_s = config.driver.block_s * config.driver.kernel_buffers
            by_hand = "Copy the driver.block_s and driver.kernel_buffers that `hil doctor --transmit` finds"
            remedy = replace(remedy, by_hand=by_hand)
        else:
            return
        if now_s > _SHORT_LATENCY_S:
            ratio, devices = _SHORT_LATENCY_S / now_s, len(self._evidence.snapshots[-1].device_indices)
            parts = self._scaled(ratio, *self._drifting_parts)
            if self._is_static and config.frame.encoding == "real":
                parts["phase"] *= ratio
            yield replace(remedy, parts=parts, is_best_case=self._parts["phase"] * devices > _SATURATED_PHASE)

    def _oscillators(self) -> Iterator[Remedy]:
        sim, gone = self._config.sim, {"phase": 0.0}
        if not self._config.has_own_simulator:
            if not self._shares_clock:
                by_hand = "If the radios run on their own oscillators, give them one reference clock"
                yield Remedy(Effort.BENCH, _PHASES_MOVE, gone, by_hand=by_hand, is_best_case=True)
        elif self._clock_settings:
            cost = "That stands for one reference clock, wired to all radios."
            yield Remedy(Effort.BENCH, _PHASES_MOVE, gone, self._clock_settings, cost=cost, is_best_case=True)
        if self._config.has_own_simulator and (walks := [key for key in _WALK_KEYS if getattr(sim, key)]):
            settings = {f"sim.{key}": getattr(sim, key) / 2 for key in walks}
            cost, parts = "That stands for steadier synthesisers.", self._scaled(1 / 4, "phase")
            yield Remedy(Effort.BENCH, _PHASES_MOVE, parts, settings, cost=cost, is_best_case=True)

    def _motion(self) -> Iterator[Remedy]:
        if not self._is_static:
            by_hand = "Keep the antennas, and all that is near them, still"
            yield self._room_remedy("sim.doppler_hz", by_hand, _CHANNEL_MOVES, "channel_estimation")

    def _filters(self) -> Iterator[Remedy]:
        usual = Driver().rf_bandwidth_ratio
        has_filters = self._config.sim.filters or not self._config.has_own_simulator
        if has_filters and self._config.driver.rf_bandwidth_ratio < usual:
            reason = "The radios' narrow filters smear the symbols."
            settings = {"driver.rf_bandwidth_ratio": usual}
            yield Remedy(Effort.FREE, reason, {"echoes": 0.0}, settings, is_best_case=True)

    def _multipath(self) -> Iterator[Remedy]:
        """A path's ISI power goes as the square of its delay over the symbol period."""
        if not self._parts["echoes"] or (
            self._config.has_own_simulator and not self._config.sim.delay_spread_s
        ):
            return
        isi_parts = "echoes", "unexplained"  # the latter holds paths too late for the pilots to measure
        now_hz = self._config.link.sample_rate_hz
        rate_hz = max(MIN_SAMPLE_RATE_HZ, _LOWER_RATE_SHARE * now_hz)
        settings, size = {"link.sample_rate_hz": rate_hz}, self._evidence.snapshots[-1].uplink.shape
        if rate_hz < now_hz and slots_fit(with_overrides(self._config, settings), *size):
            parts = self._scaled((rate_hz / now_hz) ** 2, *isi_parts)
            cost = (
                f"A round then takes {now_hz / rate_hz:.2g} times the air time. "
                "The band moves too, and if it lands in a fade, try another rate."
            )
            yield Remedy(Effort.TRADE, _MULTIPATH, parts, settings, cost=cost, is_best_case=True)
        yield self._room_remedy(
            "sim.delay_spread_s", "Move the antennas away from metal and walls", _MULTIPATH, *isi_parts
        )

    def _room_remedy(self, key: str, by_hand: str, reason: str, *parts: str) -> Remedy:
        """Removes these parts: by hand in a real room, and by setting `key` to 0 in a simulated one."""
        remedy = Remedy(Effort.BENCH, reason, self._scaled(0, *parts), is_best_case=True)
        return (
            replace(remedy, settings={key: 0})
            if self._config.has_own_simulator
            else replace(remedy, by_hand=by_hand)
        )

    def _unexplained(self) -> Iterator[Remedy]:
        if not self._config.has_own_simulator:
            reason = "Much of the error has no cause that the pilots show."
            by_hand = "Switch off other transmitters or change link.carrier_hz, and keep any amplifier linear"
            yield Remedy(Effort.BENCH, reason, {"unexplained": 0.0}, by_hand=by_hand, is_best_case=True)
