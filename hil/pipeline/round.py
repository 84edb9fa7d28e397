"""One round: its six steps, its slots and its faults."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from hil.access import Access, DataCapture, ErrorBudget, Precoding
from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.design.channel_state import channel_state
from hil.access_point.design.designer import Designer
from hil.access_point.design.levels import first_pilot_power_w, pilot_power_w
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.broadcast import BroadcastSlot
from hil.access_point.slots.charge import ChargeSlot, available_power_w
from hil.access_point.slots.data import DataSlot, Transmission
from hil.access_point.slots.frame import Frame, Slot, SlotBuilder, SlotResult
from hil.access_point.slots.payload import Payload, Segment
from hil.access_point.slots.pilots import PilotSlot
from hil.config.schema import ACCESS_POINT
from hil.pipeline.measurement import RoundLog, measured_result, unmeasured_result
from hil.policy import Decision, Group, Policy, RoundContext
from hil.protocol.broadcast import quantised
from hil.protocol.faults import Cause, Faults
from hil.results import RoundResult


class Stage(Enum):
    """The kind of slot that a round last asked for. It may be due, on the air or collected."""

    PILOTS = auto()
    CHARGE = auto()
    BROADCAST = auto()  # only if that goes over the air
    DATA = auto()


@dataclass(frozen=True)
class Strategy:
    """All that decides what a round does."""

    policy: Policy
    designer: Designer
    access: Access


class Round:
    """Averages the payload's symbols over the air. The schedule moves it on, one frame at a time."""

    def __init__(self, access_point: AccessPoint, strategy: Strategy, index: int, payload: Payload) -> None:
        self._access_point, self._strategy, self._access = access_point, strategy, strategy.access
        self.index, self.payload = index, payload
        self._sequence_number = access_point.new_sequence_number()
        self._steps = self._six_steps()
        self._other_pilots_follow, self._free_from = False, 0
        self._due: tuple[SlotBuilder, ...] = ()  # for its next frame
        self._broadcast: BroadcastSlot | None = None
        self._predictions: dict[Slot, tuple[Transmission, ErrorBudget]] = {}
        self._log = RoundLog()
        self.stage, self.faults = Stage.PILOTS, Faults()
        self.slots: list[Slot] = []  # queued so far
        self.has_more_data = False  # its next data slot need not wait for the last one
        self.decision: Decision | None = None
        self._result: RoundResult | None = None
        for device in access_point.devices:
            if cause := device.why_unfit:
                self.faults.flag(device.name, cause)

    def _six_steps(self) -> Iterator[None]:
        """A coroutine, which `advance` resumes: from `Schedule.next_frame` for each slot, and for step 6
        from `Pipeline._collect`. A slot has been collected by then, unless more data slots follow it."""
        # 1. Sound
        sounding = yield from self._await_slots(Stage.PILOTS, self._pilot_slot)
        if self.must_sound_again:
            sounding = yield from self._await_slots(Stage.PILOTS, self._pilot_slot)
        # 2. Design
        design = self._design()
        # 3. Charge
        harvest = yield from self._await_slots(Stage.CHARGE, self._charge_slot(design, sounding))
        # 4. Broadcast. Over the control link, each b rides in the commands of step 5
        segments = self._access.segments(self._access_point, design, self.payload)
        broadcast = {}
        if self._access_point.broadcasts_over_air:
            broadcast = yield from self._broadcast_over_air(design, segments, harvest)
        # 5. Aggregate
        for number, segment in enumerate(segments):
            is_last = segment is segments[-1]
            precoding = broadcast.get(segment.group) or self._precode(design, segment, harvest, is_last)
            self.has_more_data = not is_last
            yield from self._await_slots(Stage.DATA, *self._data_slots(sounding, number, segment, precoding))
        # 6. Measure
        self._result = self._measure(sounding, harvest)

    @property
    def must_sound_again(self) -> bool:
        """A device that has just changed its receive gain has lost the phase that its pilot referred to."""
        results = self._log.results
        is_first = len(self.slots) == len(results) == 1 and self.stage is Stage.PILOTS
        return is_first and any(report.gain_changed for report in results[0].reports.values())

    @property
    def is_in_data_stage(self) -> bool:
        return self.stage is Stage.DATA

    @property
    def is_complete(self) -> bool:
        """Whether its last slot has been collected."""
        return self.is_in_data_stage and not self.has_more_data and len(self._log.results) == len(self.slots)

    @property
    def booked_at(self) -> int | None:
        """The time that a broadcast has given its next data slot, until that slot is queued."""
        times = self._broadcast.data_at[len(self._predictions) :] if self._broadcast else ()
        return next(iter(times), None)

    @property
    def booked_until(self) -> int:
        return self._broadcast.booked_until if self._broadcast else 0

    def advance(self, other_pilots_follow: bool = False, free_from: int = 0) -> None:
        """Do the processing for its next frame, before that has a time. After the data, measure.

        `other_pilots_follow` says that another round's pilots will be in that frame. A broadcast books no
        time before `free_from`.
        """
        self._other_pilots_follow, self._free_from = other_pilots_follow, free_from
        next(self._steps, None)

    def add_to(self, frame: Frame) -> list[Slot]:
        """Build the slots that are due, now that their frame has a time."""
        slots = [build(frame) for build in self._due]
        self.slots += slots
        self._broadcast = slots[0] if isinstance(slots[0], BroadcastSlot) else self._broadcast
        return slots

    def take_acks(self, slot: Slot, acks: Reports) -> None:
        """Once the slot is queued. The data's error is predicted here, before its capture."""
        self._log.acks.append(acks)
        if isinstance(slot, DataSlot):
            transmission = slot.transmission(acks)
            self._predictions[slot] = transmission, self._access.predict(self._access_point, transmission)

    def take_result(self, result: SlotResult, next_result: SlotResult | None) -> None:
        """Once the slot is collected. The next one may be another round's."""
        self._log.results.append(result)
        if result.slot in self._predictions:
            pilots = next_result if result.slot.awaits_pilots else None
            self._log.captures.append(DataCapture(*self._predictions[result.slot], result, pilots))
            if pilots:  # a jump that they show may lie within the data
                self.faults.update([each for each in pilots.slot.faults if each.cause is Cause.PHASE_JUMP])

    def result(self) -> RoundResult:
        """With no figures, if it has been cut short."""
        return self._result or unmeasured_result(self._access_point, self.index, self.faults, self._log)

    def close(self) -> None:
        """Let go of its captures now. They are large, and its steps refer back to it."""
        self._steps, self._due = iter(()), ()

    def _await_slots(self, stage: Stage, *builders: SlotBuilder) -> Generator[None, None, SlotResult]:
        self.stage, self._due = stage, builders
        yield
        return self._log.results[-1]

    def _pilot_slot(self, frame: Frame) -> Slot:
        power_w = partial(first_pilot_power_w, self._access_point)
        return PilotSlot(frame, self.faults, self._sequence_number, self._access_point.senders, power_w)

    def _design(self) -> RoundDesign:
        access_point, channels = self._access_point, channel_state(self._access_point)
        context = RoundContext(
            self.index,
            tuple(device.name for device in access_point.devices),
            access_point.participants,
            channels.uplink,
            channels.downlink,
            np.array([device.energy.store_j for device in access_point.devices]),
        )
        self.decision = self._strategy.policy.decide(context)
        access_point.take_decision(self.decision)
        return self._strategy.designer.design(access_point, channels)

    def _charge_slot(self, design: RoundDesign, sounding: SlotResult) -> SlotBuilder:
        length = self._access_point.lengths.energy_beam(design.decision)
        samples = self._access_point.transceiver.energy_samples(design.covariance, length)
        return lambda frame: ChargeSlot(
            frame, self.faults, samples, self._sequence_number, self.index, sounding.slot.end
        )

    def _precode(
        self, design: RoundDesign, segment: Segment, harvest: SlotResult, is_last: bool
    ) -> Precoding:
        available_w = available_power_w(self._access_point, harvest.reports)
        return self._access.precode(
            self._access_point, design, segment, available_w, self._other_pilots_follow and is_last
        )

    def _broadcast_over_air(
        self, design: RoundDesign, segments: list[Segment], harvest: SlotResult
    ) -> Generator[None, None, dict[Group, Precoding]]:
        """A packet holds one b for all of a device's segments. Return each group's precoding, as sent."""
        by_group: dict[Group, Precoding] = {}
        for segment in segments:
            if segment.group not in by_group:
                fitted, wants_pilots = self._precode(design, segment, harvest, segment is segments[-1])
                coefficients = np.vectorize(quantised)(fitted.coefficients)
                by_group[segment.group] = Precoding(replace(fitted, coefficients=coefficients), wants_pilots)
        coefficients = np.sum([each.design.coefficients for each in by_group.values()], axis=0)
        arguments = self.faults, self._sequence_number, self.index, coefficients, segments, self._free_from
        yield from self._await_slots(Stage.BROADCAST, lambda frame: BroadcastSlot(frame, *arguments))
        return by_group

    def _data_slots(
        self, sounding: SlotResult, number: int, segment: Segment, precoding: Precoding
    ) -> list[SlotBuilder]:
        """The data, and then its own pilots if it wants some and no other round brings any."""
        access_point, is_last = self._access_point, not self.has_more_data
        other_pilots_follow = self._other_pilots_follow and is_last
        data = partial(
            DataSlot,
            sounding=sounding.slot,
            round_index=self.index,
            segment=segment,
            design=precoding.design,
            number=number,
            is_last=is_last,
            pilots_follow=other_pilots_follow or precoding.wants_pilots_after,
            booked_at=self.booked_at,
        )
        if other_pilots_follow or not precoding.wants_pilots_after:
            return [data]
        pilots = partial(
            PilotSlot,
            faults=self.faults,
            sequence_number=access_point.new_sequence_number(),
            devices=access_point.senders_in(segment.group),
            power_w=partial(pilot_power_w, access_point, data_symbols=segment.count),
        )
        return [data, pilots]

    def _measure(self, sounding: SlotResult, harvest: SlotResult) -> RoundResult | None:
        access_point, log = self._access_point, self._log
        detection = self._access.detect(access_point, log.captures, max(1, int(log.averaged.sum())))
        if detection.is_interfered:
            self.faults.flag(ACCESS_POINT, Cause.INTERFERENCE)
        if not log.averaged.any():
            return None
        return measured_result(access_point, self.result(), self.payload, sounding, harvest, log, detection)
