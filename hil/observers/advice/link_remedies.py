"""Remedies for noise and for a shortfall of energy. The link model predicts each one's gain."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from firmware_cfg import board_profiles
from hil.access_point.design.levels import usual_pilot_fraction
from hil.access_point.transceiver import TX_HEADROOM
from hil.config import Config, with_overrides
from hil.config.schema import MAX_POWER_DBM
from hil.device.harvester import sensitivity_dbm
from hil.limits import MAX_ANTENNAS
from hil.observers.advice.evidence import Evidence
from hil.observers.advice.link_model import LinkModel, slots_fit
from hil.observers.advice.remedy import LINK, Effort, Remedy
from hil.radio.safety import named_boards
from hil.units import RealArray, to_db, w_to_dbm

# The smallest step that reaches _CLEAR_REDUCTION is advised, as a larger one's gain is harder to predict.
_POWER_STEPS_DB, _DISTANCE_DIVISORS = (6, 10, 15, 20, 30, 40), (2, 4, 8, 16)
_CLEAR_REDUCTION = 0.4  # of the link's part of the error: 4 dB
_COSTLY_PILOT_RATIO = 4.0  # to the pilots' default share of the energy
_SENSITIVITY_MARGIN_DB = 3.0  # over a harvester's sensitivity, since the beam moves from round to round
_MAX_RECEIVED_DBM = -6.0  # a device clips near 0 dBm even at its least gain, and the beam has peaks
_LONGER_CHARGE_FRACTIONS = (0.8, 0.9)  # beyond these, the air carries hardly any data
_MISSED_BEAM_SHARE = 0.8  # of the designed power: with good downlink CSI, a device receives over 0.95
_WEAK_POWER_RATIO = 4.0  # devices within 6 dB of the lowest received power count as the weakest
_NEAREST_M = 1.0  # the path-loss model holds from here on
_FREE_SPACE_EXPONENT = 2.0


class LinkRemedies:
    def __init__(self, evidence: Evidence, link_part: float) -> None:
        self._evidence, self._config, self._link_part = evidence, evidence.config, link_part
        self._model = LinkModel(evidence)
        self._needed_dbm = sensitivity_dbm(self._model.harvester(self._config))
        received_dbm = (w_to_dbm(each) for each in self._model.received_w if each > 0)
        # Of each device that receives less than its harvester needs.
        self._shortfalls_db = [self._needed_dbm - each for each in received_dbm if each < self._needed_dbm]

    def __iter__(self) -> Iterator[Remedy]:
        """In order of preference, which decides between equal gains."""
        for remedies in (
            self._design,
            self._power,
            self._caps,
            self._charge,
            self._out_of_reach,
            self._distance,
            self._antennas,
            self._rectifier,
        ):
            for remedy in remedies():
                # The model is of a plain mean, and a user's own values may have had weights.
                yield remedy if self._evidence.seeded else replace(remedy, is_best_case=True)

    def link_part_with(self, settings: dict[str, Any], path_gains: RealArray | float = 1.0) -> float:
        changed = self._model.mse(with_overrides(self._config, settings), path_gains)
        return self._link_part * changed / self._model.mse_now

    def _modelled(self, effort: Effort, settings: dict[str, Any], cost: str = "") -> Remedy:
        return Remedy(effort, self._reason, {LINK: self.link_part_with(settings)}, settings, cost=cost)

    def _first_enough(self, remedies: Iterable[Remedy]) -> Iterator[Remedy]:
        """The first that reaches _CLEAR_REDUCTION, or else the last."""
        remedy = None
        for remedy in remedies:
            if remedy.parts[LINK] < _CLEAR_REDUCTION * self._link_part:
                break
        if remedy:
            yield remedy

    def _would_clip(self, gains: RealArray | float) -> bool:
        return w_to_dbm(np.max(gains * self._model.received_w)) > _MAX_RECEIVED_DBM

    @property
    def _reason(self) -> str:
        if self._shortfalls_db:
            return (
                f"{len(self._shortfalls_db)} of the {len(self._model.received_w)} devices receive too little "
                f"power for the harvester, which needs {self._needed_dbm:.0f} dBm. The weakest is "
                f"{math.ceil(max(self._shortfalls_db))} dB short."
            )
        if unpowered := self._model.latest.unpowered:
            more = f" and {len(unpowered) - 1} more" * (len(unpowered) > 1)
            return f"The link is too weak to power and hear {unpowered[0]}{more}."
        return "The devices' energy is small against the noise."

    def _design(self) -> Iterator[Remedy]:
        """Undo the settings that keep the design short of the optimum for the same channels."""
        config, model = self._config, self._model
        settings: dict[str, Any] = {}
        reasons = []
        if config.run.scheme != "joint":
            settings["run.scheme"] = "joint"
            reasons.append("The scheme falls short of the best design for these channels.")
        csi: dict[str, Any] = {} if config.corrections.reciprocity else {"corrections.reciprocity": True}
        csi |= {"link.downlink": "auto"} if config.link.downlink == "reciprocal" else {}
        is_served = model.designed_w > 0
        if csi and (model.received_w < _MISSED_BEAM_SHARE * model.designed_w)[is_served].any():
            settings |= csi
            reasons.append("The energy beam misses.")
        if not config.corrections.harvest_refit and config.harvester.model != "linear":
            settings["corrections.harvest_refit"] = True
            reasons.append("The design is not fitted to what the devices harvest.")
        usual = usual_pilot_fraction(len(model.received_w), config.frame.data_symbols)
        if (config.frame.pilot_energy_fraction or 0) > _COSTLY_PILOT_RATIO * usual:
            settings["frame.pilot_energy_fraction"] = None
            reasons.append("The pilots take much of the harvest.")
        if settings:
            best = model.mse(with_overrides(config, settings))
            yield Remedy(Effort.FREE, " ".join(reasons), {LINK: best}, settings)

    def _power(self) -> Iterator[Remedy]:
        now_dbm = self._config.link.power_dbm
        below_clipping_db = _MAX_RECEIVED_DBM - w_to_dbm(self._model.received_w.max())
        room_db = math.floor(min(_most_power_dbm(self._config) - now_dbm, below_clipping_db))
        least_db = max(self._shortfalls_db, default=-math.inf) + _SENSITIVITY_MARGIN_DB
        steps_db = [step for step in _POWER_STEPS_DB if least_db <= step < room_db]
        if room_db > 0:
            yield from self._first_enough(
                self._modelled(Effort.TRADE, {"link.power_dbm": now_dbm + step})
                for step in (*steps_db, room_db)
            )

    def _caps(self) -> Iterator[Remedy]:
        for key in ("device_power_dbm", "antenna_power_dbm"):
            if (cap_dbm := getattr(self._config.link, key)) is not None:
                raised = {f"link.{key}": min(cap_dbm + _POWER_STEPS_DB[0], MAX_POWER_DBM)}
                remedy = self._modelled(
                    Effort.TRADE, raised, "Check first that your licence and wiring allow it."
                )
                yield replace(remedy, reason="A power limit holds the design back.")

    def _charge(self) -> Iterator[Remedy]:
        link, model = self._config.link, self._model
        for fraction in _LONGER_CHARGE_FRACTIONS:
            changed = with_overrides(self._config, {"link.charge_fraction": fraction})
            if link.charge_fraction < fraction and slots_fit(changed, *model.latest.uplink.shape):
                longer = (1 - link.charge_fraction) / (1 - fraction)
                cost = f"With that longer charge, a round takes up to {longer:.2g} times the air time."
                yield self._modelled(Effort.TRADE, {"link.charge_fraction": fraction}, cost)
                return

    def _out_of_reach(self) -> Iterator[Remedy]:
        """A device that cannot hear the access point has no channel estimate, and its value is lost."""
        is_lost = self._model.received_w == 0
        if not is_lost.any():
            return
        share_each = 1 / len(is_lost) ** 2
        kept = max(self._model.mse_now - is_lost.sum() * share_each, 0) / self._model.mse_now
        reason = f"{is_lost.sum()} of the {len(is_lost)} devices cannot hear the access point."
        remedy = Remedy(Effort.TRADE, reason, {LINK: kept * self._link_part}, is_best_case=True)
        if (now_m := self._distances_m) is None or is_lost.all():
            yield replace(remedy, by_hand="Check their antennas or channels, or bring them closer")
        else:
            yield replace(remedy, settings=self._moved(np.where(is_lost, now_m[~is_lost].max(), now_m)))

    def _distance(self) -> Iterator[Remedy]:
        """Only the weakest devices move, and their path gain rises in both directions."""
        received_w, now_m = self._model.received_w, self._distances_m
        is_weak = received_w <= _WEAK_POWER_RATIO * received_w.min()

        def nearer() -> Iterator[Remedy]:
            for divisor in _DISTANCE_DIVISORS:
                remedy = Remedy(Effort.BENCH, self._reason, {})
                if now_m is None:
                    gains = np.where(is_weak, divisor**_FREE_SPACE_EXPONENT, 1.0)
                    by_hand = f"Bring the weakest devices to 1/{divisor} of their distance"
                    remedy = replace(remedy, by_hand=by_hand, cost="Keep safety.path_loss_db true.")
                else:
                    then_m = np.where(
                        is_weak, np.maximum(now_m / divisor, np.minimum(now_m, _NEAREST_M)), now_m
                    )
                    gains = (now_m / then_m) ** self._config.sim.path_loss_exponent
                    remedy = replace(remedy, settings=self._moved(then_m))
                if not self._would_clip(gains):
                    yield replace(remedy, parts={LINK: self.link_part_with({}, gains)})

        if now_m is not None or not self._config.simulated:
            yield from self._first_enough(nearer())

    def _antennas(self) -> Iterator[Remedy]:
        """Twice the antennas are taken to double each path gain, with no credit for separating devices."""
        if self._would_clip(2.0):
            return
        sim = self._config.sim
        remedy = Remedy(Effort.BENCH, self._reason, {LINK: self.link_part_with({}, 2.0)})
        if not self._config.simulated:
            yield replace(
                remedy, by_hand="Double the access point's antennas with more [[access_point.boards]]"
            )
        elif self._distances_m is not None and sim.interface == "zmq" and 2 * sim.antennas <= MAX_ANTENNAS:
            yield replace(remedy, settings={"sim.antennas": 2 * sim.antennas})

    def _rectifier(self) -> Iterator[Remedy]:
        if self._shortfalls_db:
            ideal = {"model": "linear", "threshold_dbm": None}
            now = self._config.harvester.model_dump()
            settings = {f"harvester.{key}": value for key, value in ideal.items() if now[key] != value}
            cost = "That emulates a better rectifier. Yours needs an amplifier, or antennas with more gain."
            yield self._modelled(Effort.BENCH, settings, cost)

    @property
    def _distances_m(self) -> RealArray | None:
        """Of the devices that take part, if the configuration places them."""
        sim = self._config.sim
        if not self._config.has_own_simulator or sim.channels is not None:
            return None
        return np.take(sim.distances_m, self._model.latest.device_indices, mode="wrap")

    def _moved(self, distances_m: RealArray) -> dict[str, Any]:
        listed, indices = self._config.sim.distances_m, list(self._model.latest.device_indices)
        all_m = np.resize(listed, max(indices[-1] + 1, len(listed)))
        all_m[indices] = distances_m
        return {"sim.distances_m": all_m.tolist()}


def _most_power_dbm(config: Config) -> float:
    """Within the stated limits, and within what the transmitters give with their full headroom."""
    access_point, limits_dbm = config.access_point, [MAX_POWER_DBM, config.access_point.max_power_dbm]
    for board in named_boards(access_point).values():
        limits_dbm.append(board.max_power_dbm)
        if board.open_with is None:
            amplifier_db = config.sim.amplifier_gain_db if config.simulated else board.amplifier_gain_db
            full_scale_dbm = board_profiles()[board.board].tx_full_scale_dbm + amplifier_db
            limits_dbm.append(full_scale_dbm - to_db(TX_HEADROOM))
    return min(limit for limit in limits_dbm if limit is not None)
