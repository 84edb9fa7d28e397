"""Step 4: fits a round's design to the energy that really arrived, and to the refit that will follow."""

from dataclasses import replace

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.outlook import Outlook, as_planned, look_ahead
from hil.access_point.plan import Following, RoundPlan
from hil.access_point.planning import Scheme, is_refitted
from hil.access_point.turns import for_turn, most_turn_powers_w
from hil.phy.coefficients import best_factors
from hil.solver import refit, resolve_scheme
from hil.solver.unbiased import fully_inverted
from hil.units import RealArray

_LEAST_RISE_TO_PREPARE_FOR = 1.5  # over the planned error: below it, other coefficients gain next to nothing


def fit_to_harvest(
    access_point: AccessPoint,
    scheme: Scheme,
    plan: RoundPlan,
    harvest: Reports,
    data_symbols: int,
    others_sound: bool,
    turn: int | None = None,
) -> tuple[RoundPlan, Outlook]:
    """For a piece of this many symbols. Unless `others_sound` right after it, an outlook that has pilots
    after the data means the round's own, and the plan leaves their energy unspent.

    Where devices take turns, the plan is for the device `turn`. Without one, only its coefficients count.
    """
    available_w: RealArray = np.zeros(len(access_point.devices))
    for device, report in harvest.items():
        available_w[device.index] = report.available_w if device.locked else 0.0
    if access_point.takes_turns:
        plan = replace(plan, following=_following(access_point, scheme, may_refit=True))
        plan = _at_full_power(access_point, plan, available_w)
        access_point.expect_signals(plan.uplink, plan.coefficients, is_fitted=True)
        if turn is None:
            return plan, look_ahead(access_point, plan, data_symbols)
        plan = plan_of_turn(access_point, plan, turn)
        return _looking_ahead(access_point, plan, available_w, data_symbols, others_sound)[:2]
    may_refit = is_refitted(access_point.config, scheme) and bool(plan.combiner.any())
    plan = replace(plan, following=_following(access_point, scheme, may_refit))
    plan = (_refitted if may_refit else _as_designed)(access_point, plan, available_w)
    plan, outlook, available_w = _looking_ahead(access_point, plan, available_w, data_symbols, others_sound)
    if may_refit and plan.following is Following.REFIT and not plan.unbiased:
        plan = _prepared(access_point, plan, outlook, available_w)
    access_point.expect_signals(plan.uplink, plan.coefficients, is_fitted=True)
    return plan, outlook


def plan_of_turn(access_point: AccessPoint, plan: RoundPlan, turn: int | None) -> RoundPlan:
    return plan if turn is None else _with_best_combiner(access_point, for_turn(plan, turn))


def _looking_ahead(
    access_point: AccessPoint, plan: RoundPlan, available_w: RealArray, data_symbols: int, others_sound: bool
) -> tuple[RoundPlan, Outlook, RealArray]:
    """Settle whether pilots follow the data. Also return the power that they leave."""
    outlook = look_ahead(access_point, plan, data_symbols)
    if not plan.following.tracks_each_device:
        return plan, outlook, available_w
    pilot_fraction = access_point.pilot_fraction_for(data_symbols)
    if others_sound:
        outlook = outlook.with_pilots_after()
    elif access_point.all_take_batches and _pilots_pay(access_point, plan, outlook, pilot_fraction):
        available_w = np.maximum(available_w - pilot_fraction * _levels_w(access_point), 0)
        plan = _with_gains_of(access_point, plan, _cut_to(plan, available_w))
        outlook = outlook.with_pilots_after()
    if plan.following is Following.REFIT:
        plan = _with_best_combiner(access_point, plan)
    return plan, outlook, available_w


def _levels_w(access_point: AccessPoint) -> RealArray:
    return np.array([device.energy.level_w for device in access_point.devices])


def _following(access_point: AccessPoint, scheme: Scheme, may_refit: bool) -> Following:
    corrections = access_point.config.corrections
    if not corrections.common_phase:
        return Following.NOTHING
    if not corrections.combiner_refit:
        return Following.COMMON_PHASE
    asked = getattr(resolve_scheme(scheme), "combiner_refit", None)
    if may_refit or asked is True:
        return Following.REFIT
    return Following.COMMON_PHASE if asked is False else Following.MOVEMENT


def _cut_to(plan: RoundPlan, available_w: RealArray) -> RoundPlan:
    if plan.unbiased:
        combiner, coefficients = fully_inverted(plan.uplink, available_w, plan.combiner, plan.targets)
        return replace(plan, combiner=combiner, coefficients=coefficients)
    amplitudes = np.minimum(np.abs(plan.coefficients), np.sqrt(available_w))
    return replace(plan, coefficients=amplitudes * np.exp(1j * np.angle(plan.coefficients)))


def _as_designed(access_point: AccessPoint, plan: RoundPlan, available_w: RealArray) -> RoundPlan:
    """With b lowered to the harvest. Where the channels move, that shortfall is an effect of the movement."""
    cut = _cut_to(plan, available_w)
    if plan.following is Following.MOVEMENT and any(each.motion.is_seen for each in access_point.senders):
        return _with_gains_of(access_point, plan, _with_newest_pilots(access_point, cut)[0])
    return cut


def _with_gains_of(access_point: AccessPoint, designed: RoundPlan, changed: RoundPlan) -> RoundPlan:
    """The changed plan, with its combiner corrected so that the devices arrive as designed."""
    combiners = designed.corrected(changed.combiner[None], as_planned(access_point, changed))
    return replace(changed, combiner=combiners[0])


def _with_newest_pilots(access_point: AccessPoint, plan: RoundPlan) -> tuple[RoundPlan, RealArray]:
    """Later rounds' pilots may have come in during the charge. They are one latency nearer to the data.

    Also return the error variances to expect by the time of the data.
    """
    uplink, error_var, aged_var = plan.uplink.copy(), plan.error_var.copy(), plan.error_var.copy()
    sounded_s = plan.sounded_s
    for device in access_point.locked:
        if (sighting := device.channel.sighting) and uplink[:, (k := device.index)].any():
            uplink[:, k], aged_var[k] = device.channel.uplink()
            error_var[k], sounded_s = sighting.error_var, max(sounded_s, sighting.time_s)
    return replace(plan, uplink=uplink, error_var=error_var, sounded_s=sounded_s), aged_var


def _at_full_power(access_point: AccessPoint, plan: RoundPlan, available_w: RealArray) -> RoundPlan:
    plan, _ = _with_newest_pilots(access_point, plan)
    most_w = most_turn_powers_w(plan, available_w, access_point.transceiver.noise.mean_w)
    return replace(plan, coefficients=np.sqrt(np.minimum(available_w, most_w) + 0j))


def _refitted(access_point: AccessPoint, plan: RoundPlan, available_w: RealArray) -> RoundPlan:
    (plan, aged_var), share = _with_newest_pilots(access_point, plan), access_point.encoding.noise_share
    combiner, coefficients = refit(
        plan.uplink,
        share * access_point.transceiver.noise.mean_w,
        available_w,
        plan.combiner,
        channel_error_var=share * (plan.error_var if plan.following is Following.REFIT else aged_var),
        targets=plan.targets,
        unbiased=plan.unbiased,
    )
    return replace(plan, combiner=combiner, coefficients=coefficients)


def _pilots_pay(access_point: AccessPoint, plan: RoundPlan, outlook: Outlook, pilot_fraction: float) -> bool:
    """Their energy is taken from the data, whose error rises by about that fraction.

    An unbiased answer is meant to be averaged, which lowers the noise but not the errors in the gains. So it
    gets pilots whenever the drift of the uplinks' phases is the greater part of those errors.
    """
    if not outlook.turn_var.any() and not outlook.motion.any():
        return False
    encoding = access_point.encoding
    by_drift = encoding.power(1j * plan.gains) @ outlook.turn_var
    if plan.unbiased and by_drift > encoding.noise_share * plan.gain_error_var:
        return True
    without, with_them = (
        each.error_power(access_point, plan, 1.0) for each in (outlook, outlook.with_pilots_after())
    )
    return with_them * (1 + pilot_fraction) < without


def _with_best_combiner(access_point: AccessPoint, plan: RoundPlan) -> RoundPlan:
    """The solver takes the noise to be alike and independent on all antennas, and knows of no echoes."""
    return replace(plan, combiner=plan.fresh_combiner(as_planned(access_point, plan)))


def _prepared(
    access_point: AccessPoint, plan: RoundPlan, outlook: Outlook, available_w: RealArray
) -> RoundPlan:
    """With the coefficients that do best in the outlook. No device is raised above the level of its gain."""
    planned = as_planned(access_point, plan).error_power(plan.combiner)[0]
    if planned + outlook.most_added_power(plan) < _LEAST_RISE_TO_PREPARE_FOR * planned:
        return plan
    if (expected := outlook.error_power(access_point, plan, 1.0)) < _LEAST_RISE_TO_PREPARE_FOR * planned:
        return plan
    most_w, sent_w = np.minimum(available_w, _levels_w(access_point)), np.abs(plan.coefficients) ** 2
    most_rise = np.divide(most_w, sent_w, out=np.ones(len(sent_w)), where=(sent_w > 0) & (sent_w < most_w))
    # Other draws than those that judge it, or the forecast would share the search's luck.
    factors = best_factors(outlook.arrivals(access_point, plan, draw=1), np.sqrt(most_rise))
    prepared = _with_best_combiner(access_point, replace(plan, coefficients=plan.coefficients * factors))
    return prepared if outlook.error_power(access_point, prepared, 1.0) < expected else plan
