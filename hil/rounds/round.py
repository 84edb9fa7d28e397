"""One round: its own state and faults, and its six steps."""

from collections import defaultdict
from collections.abc import Generator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.broadcast import BroadcastPart
from hil.access_point.charging import ChargePart
from hil.access_point.frame import Part
from hil.access_point.harvest_fit import fit_to_harvest, plan_of_turn
from hil.access_point.load import Load
from hil.access_point.outlook import Outlook
from hil.access_point.pieces import Piece, cut_into_pieces
from hil.access_point.plan import RoundPlan
from hil.access_point.planning import Planner
from hil.access_point.sounding import PilotPart
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.access_point.view import DeviceView
from hil.config.schema import ACCESS_POINT
from hil.phy.combining import is_interfered, joined
from hil.protocol.faults import Cause, Fault, Faults
from hil.protocol.messages import Report
from hil.rounds.budget import DataBudget
from hil.rounds.results import CombinedPiece, DeviceFigures, RoundResult, Signals


class Stage(Enum):
    """Which of its parts a round has come to."""

    PILOTS = auto()
    CHARGE = auto()
    BROADCAST = auto()  # only if that goes over the air
    DATA = auto()


def frame_samples(access_point: AccessPoint, data_symbols: int) -> int:
    """The length of a frame that holds all the parts of a round, from one frame's start to the next."""
    beacon = access_point.transceiver.beacon_samples
    pilots = PilotPart.samples(access_point, len(access_point.devices))
    charge = ChargePart.samples(access_point.charge_samples)
    broadcast = BroadcastPart.samples(access_point) if access_point.broadcasts_over_air else 0
    return DataPart.samples(data_symbols) + beacon + pilots + charge + beacon + broadcast + FRAME_GAP_SAMPLES


def early_turns_samples(access_point: AccessPoint, data_symbols: int) -> int:
    """Where devices take turns, all but the last go before that frame, each in one of its own."""
    turn = DataPart.samples(data_symbols) + access_point.transceiver.beacon_samples + FRAME_GAP_SAMPLES
    return (len(access_point.turns) - 1) * turn


def round_samples(access_point: AccessPoint, data_symbols: int) -> int:
    """From one round's start to the next."""
    return early_turns_samples(access_point, data_symbols) + frame_samples(access_point, data_symbols)


class Round:
    """Averages the symbols of `load` over the air."""

    def __init__(self, access_point: AccessPoint, planner: Planner, index: int, load: Load) -> None:
        self._access_point, self._planner = access_point, planner
        self.index, self._load, self.data_symbols = index, load, load.count
        self._ticket = access_point.new_ticket()
        self._steps = self._six_steps()
        self._others_sound, self._free_from = False, 0
        self._broadcast: BroadcastPart | None = None
        self._budgets: dict[DataPart, DataBudget] = {}
        self.stage = Stage.PILOTS
        self.has_more_data = False  # its next piece need not wait for the last one
        self.faults = Faults()
        self.parts: list[Part] = []
        self.due: tuple[Part, ...] = ()  # the latest of them, which go in one frame
        self.result: RoundResult | None = None
        for device in access_point.devices:
            if cause := device.why_unfit:
                self.faults.flag(device.name, cause)

    @property
    def must_sound_again(self) -> bool:
        return self.stage is Stage.PILOTS and any(
            isinstance(p, PilotPart) and p.must_repeat for p in self.due
        )

    @property
    def booked_at(self) -> int | None:
        """The time that a broadcast has given its next piece of data, until that piece is queued."""
        times = self._broadcast.data_at[len(self._budgets) :] if self._broadcast else ()
        return next(iter(times), None)

    @property
    def booked_until(self) -> int:
        return self._broadcast.booked_until if self._broadcast else 0

    def ends_with(self, part: Part) -> bool:
        return self.stage is Stage.DATA and not self.has_more_data and part is self.due[-1]

    def advance(self, others_sound: bool = False, free_from: int = 0) -> None:
        """Go on to the next part, once the last has been collected. After the data comes the result.

        `others_sound` says that another round's pilots are ready to follow the data's end. A broadcast books
        no time before `free_from`.
        """
        self._others_sound, self._free_from = others_sound, free_from
        next(self._steps, None)

    def close(self) -> None:
        """Let go of its captures now. They are large, and its steps and parts refer back to it."""
        self._steps.close()
        self.parts, self.due, self._budgets, self._broadcast = [], (), {}, None

    def _six_steps(self) -> Generator[None, None, None]:
        """Each `yield` waits for that part to go on the air and be collected."""
        access_point, faults, ticket, index = self._access_point, self.faults, self._ticket, self.index
        # 1. Sound
        pilots = PilotPart(access_point, faults, ticket)
        self._begin(Stage.PILOTS, pilots)
        yield
        if pilots.must_repeat:
            pilots = PilotPart(access_point, faults, ticket)
            self._begin(Stage.PILOTS, pilots)
            yield
        # 2. Design
        plan = self._planner.design(access_point)
        # 3. Charge
        length = access_point.charge_samples
        charge = ChargePart(access_point, faults, plan.covariance, length, ticket, index, pilots.end)
        self._begin(Stage.CHARGE, charge)
        yield
        # 4. Broadcast. Over the control link, that rides in the orders of step 5
        pieces = cut_into_pieces(access_point, plan, index, self._load)
        if access_point.broadcasts_over_air:
            fitted = self._fit(charge, plan, replace(pieces[0], turn=None))
            frame = frame_samples(access_point, pieces[0].count)
            self._broadcast = BroadcastPart(charge, *fitted, pieces, self._free_from, frame)
            self._begin(Stage.BROADCAST, self._broadcast)
            yield
        # 5. Aggregate
        for piece in pieces:
            self._begin(Stage.DATA, *self._data_parts(pilots, charge, plan, piece))
            self.has_more_data = not piece.is_last
            yield
        # 6. Measure
        self.result = self._measure(pilots, charge)

    def cut_short(self) -> RoundResult:
        devices = tuple(
            DeviceFigures(
                device.name,
                device.lock.state,
                False,
                False,
                harvested_j=self._harvested_j(device),
                spent_j=self._spent_j(device),
            )
            for device in self._access_point.devices
        )
        return RoundResult(self.index, self._own_faults(), devices)

    def _own_faults(self) -> tuple[Fault, ...]:
        """What befalls a device that takes no part spoils nothing, unless it shows a retune."""
        idle = {
            each.name for each in self._access_point.devices if not self._access_point.targets[each.index]
        }
        return tuple(sorted(f for f in self.faults if f.radio not in idle or f.cause is Cause.PHASE_JUMP))

    def _begin(self, stage: Stage, *parts: Part) -> None:
        self.stage, self.due = stage, parts
        self.parts += parts

    def _fit(self, charge: ChargePart, plan: RoundPlan, piece: Piece) -> tuple[RoundPlan, Outlook]:
        scheme, others_sound = self._planner.scheme, self._others_sound and piece.is_last
        return fit_to_harvest(
            self._access_point, scheme, plan, charge.heard, piece.count, others_sound, piece.turn
        )

    def _data_parts(self, pilots: PilotPart, charge: ChargePart, plan: RoundPlan, piece: Piece) -> list[Part]:
        """The piece, and pilots of its own after it if it needs some and no other round brings any."""
        access_point, others_sound = self._access_point, self._others_sound and piece.is_last
        if self._broadcast:
            plan = plan_of_turn(access_point, self._broadcast.plan, piece.turn)
            outlook = self._broadcast.outlook(piece, others_sound)
        else:
            plan, outlook = self._fit(charge, plan, piece)
        parts: list[Part] = [DataPart(pilots, plan, outlook, piece, self._predict, self.booked_at)]
        if outlook.has_pilots_after and not others_sound:
            ticket = access_point.new_ticket()
            parts.append(
                PilotPart(access_point, self.faults, ticket, data_symbols=piece.count, turn=piece.turn)
            )
        return parts

    def _predict(self, data: DataPart) -> None:
        self._budgets[data] = DataBudget(data)

    def _measure(self, pilots: PilotPart, charge: ChargePart) -> RoundResult:
        """The only place where the estimate meets the known symbols."""
        pieces = list(self._budgets)
        averaged = np.all([data.averaged for data in pieces], axis=0)
        for data, budget in self._budgets.items():
            data.combine(max(1, int(averaged.sum())))
            if not data.reception.flags and is_interfered(data.combined, *budget.expected_in_nulls()):
                self.faults.flag(ACCESS_POINT, Cause.INTERFERENCE)
        if not averaged.any():
            return self.cut_short()
        predicted_mse, terms = 0.0, defaultdict[str, float](float)
        for data, budget in self._budgets.items():
            share = data.count / self.data_symbols
            predicted_mse += share * budget.predicted_mse
            for name, term in budget.terms(teaches=not self.faults).items():
                terms[name] += share * term
        last_pieces = self._last_pieces(pieces)
        signals = self._signals(pilots, pieces, last_pieces)
        mse = self._load.measured_mse(signals.estimate, self._access_point.targets, averaged)
        return RoundResult(
            index=self.index,
            faults=self._own_faults(),
            devices=self._device_figures(charge, last_pieces, averaged),
            measured_mse=mse,
            predicted_mse=predicted_mse,
            error_budget={**terms, "unexplained": mse - sum(terms.values())},
            signals=signals,
        )

    def _last_pieces(self, pieces: list[DataPart]) -> list[DataPart]:
        """For each device, the last that it had to send."""
        by_turn = {data.piece.turn: data for data in pieces}
        return [by_turn.get(device.index, pieces[-1]) for device in self._access_point.devices]

    def _device_figures(
        self, charge: ChargePart, last_pieces: list[DataPart], averaged: np.ndarray
    ) -> tuple[DeviceFigures, ...]:
        figures, designed_w = [], last_pieces[0].plan.received_w
        for k, (device, data) in enumerate(zip(self._access_point.devices, last_pieces, strict=True)):
            harvest = charge.heard.get(device) or Report()
            is_powered = harvest.available_w > 0 and data.plan.uplink[:, k].any()
            figures.append(
                DeviceFigures(
                    name=device.name,
                    lock=device.lock.state,
                    averaged=bool(averaged[k]),
                    unpowered=bool(averaged[k] and not is_powered),
                    designed_w=float(designed_w[k]),
                    received_w=harvest.received_w,
                    phase_error_rad=(data.heard.get(device) or Report()).phase_error_rad,
                    harvested_j=self._harvested_j(device),
                    spent_j=self._spent_j(device),
                )
            )
        return tuple(figures)

    def _harvested_j(self, device: DeviceView) -> float:
        return sum((part.heard[device].harvested_j for part in self.parts if device in part.heard), 0.0)

    def _spent_j(self, device: DeviceView) -> float:
        return sum((part.sent[device].spent_j for part in self.parts if device in part.sent), 0.0)

    def _signals(self, pilots: PilotPart, pieces: list[DataPart], last_pieces: list[DataPart]) -> Signals:
        transceiver, plan = self._access_point.transceiver, pieces[-1].plan
        combined = joined([data.combined.estimate for data in pieces], self.data_symbols)
        return Signals(
            uplink=plan.uplink,
            downlink=plan.downlink,
            noise_w=transceiver.noise.per_antenna_w.copy(),
            covariance=plan.covariance,
            coefficients=np.array([data.plan.coefficients[k] for k, data in enumerate(last_pieces)]),
            combiner=pieces[-1].combiner,
            symbols=self._load.weighted_symbols(self._access_point.targets),
            estimate=self._access_point.encoding.detect(combined),
            subcarrier=transceiver.waveforms.subcarrier,
            pilots=pilots.recording,
            data=pieces[-1].recording,
            pieces=tuple(
                CombinedPiece(
                    each.recording,
                    each.count,
                    each.combiners,
                    each.gains,
                    each.gain_var,
                    each.hindsight.common_phase_var,
                )
                for each in pieces
            ),
        )
