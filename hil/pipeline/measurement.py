"""A round's result, from its slots. Only here is the estimate scored against the known symbols."""

from dataclasses import dataclass, field, replace

import numpy as np

from hil.access import DataCapture, Detection
from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.slots.frame import SlotResult
from hil.access_point.slots.payload import Payload
from hil.protocol.faults import Cause, Faults
from hil.protocol.messages import Report
from hil.results import DeviceFigures, RoundResult, Signals


@dataclass(frozen=True)
class RoundLog:
    """What has come back so far, slot by slot."""

    acks: list[Reports] = field(default_factory=list)
    results: list[SlotResult] = field(default_factory=list)
    captures: list[DataCapture] = field(default_factory=list)  # of the data slots

    @property
    def averaged(self) -> np.ndarray:
        """Which devices the average is over."""
        return np.all([capture.transmission.averaged for capture in self.captures], axis=0)


def unmeasured_result(access_point: AccessPoint, index: int, faults: Faults, log: RoundLog) -> RoundResult:
    """A fault at a device that takes no part does not count, unless it shows a retune."""
    idle = {device.name for device in access_point.devices if not access_point.targets[device.index]}
    own_faults = sorted(each for each in faults if each.radio not in idle or each.cause is Cause.PHASE_JUMP)
    devices = tuple(
        DeviceFigures(
            device.name,
            device.lock.state,
            averaged=False,
            unpowered=False,
            harvested_j=sum(
                (each.reports[device].harvested_j for each in log.results if device in each.reports), 0.0
            ),
            spent_j=sum((acks[device].spent_j for acks in log.acks if device in acks), 0.0),
        )
        for device in access_point.devices
    )
    return RoundResult(index, tuple(own_faults), devices)


def measured_result(
    access_point: AccessPoint,
    unmeasured: RoundResult,
    payload: Payload,
    sounding: SlotResult,
    harvest: SlotResult,
    log: RoundLog,
    detection: Detection,
) -> RoundResult:
    design = log.captures[-1].transmission.design
    averaged = log.averaged
    noise = access_point.transceiver.noise
    last_slots = {k: capture for capture in log.captures for k in capture.transmission.segment.group}
    designed_w = design.received_w(design.channels.downlink)
    coefficients = design.coefficients.copy()
    devices = []
    for k, (device, figures) in enumerate(zip(access_point.devices, unmeasured.devices, strict=True)):
        charge, last = harvest.reports.get(device) or Report(), last_slots.get(k, log.captures[-1])
        coefficients[:, k] = last.transmission.design.coefficients[:, k]
        is_powered = charge.available_w > 0 and design.uplink[..., k].any()
        figures = replace(
            figures,
            averaged=bool(averaged[k]),
            unpowered=bool(averaged[k] and not is_powered),
            designed_w=float(designed_w[k]),
            received_w=charge.received_w,
            phase_error_rad=(last.data.reports.get(device) or Report()).phase_error_rad,
        )
        devices.append(figures)
    combiners = detection.segments[-1].combiners
    signals = Signals(  # whose arrays have no axis for a single subcarrier
        uplink=design.uplink.squeeze(axis=0),
        downlink=design.channels.downlink.squeeze(axis=0),
        noise_w=noise.bandwidth_ratio * noise.per_antenna_w,
        covariance=design.covariance.squeeze(axis=0),
        coefficients=coefficients.squeeze(axis=0),
        combiner=combiners[len(combiners) // 2],
        symbols=payload.weighted_symbols(access_point.targets),
        estimate=detection.estimate,
        subcarrier=access_point.transceiver.sync.digital_if,
        pilots=sounding.recording,
        data=log.captures[-1].data.recording,
        pieces=detection.segments,
    )
    mse = payload.measured_mse(detection.estimate, access_point.targets, averaged)
    predicted = sum(sum(each.predicted.values()) * each.transmission.segment.count for each in log.captures)
    return replace(
        unmeasured,
        devices=tuple(devices),
        measured_mse=mse,
        predicted_mse=predicted / payload.count,
        error_budget=detection.error_budget | {"unexplained": mse - sum(detection.error_budget.values())},
        signals=signals,
    )
