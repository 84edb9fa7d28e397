"""One round, as its six steps."""

from hil.loop.aggregation import Aggregate, Broadcast, aggregate, broadcast
from hil.loop.charging import charge
from hil.loop.messages import Report
from hil.loop.network import Member, Network
from hil.loop.planning import Plan, Scheme, design, fit_to_harvest
from hil.loop.results import DeviceFigures, Recording, RoundResult, Signals
from hil.loop.sounding import sound
from hil.phy.combining import measured_mse
from hil.units import ComplexArray


def run_round(network: Network, index: int, symbols: ComplexArray, scheme: Scheme) -> RoundResult:
    """Average `symbols`, (devices, n) and of at most unit power, over the air."""
    pilots = sound(network)
    plan = design(network, scheme)
    harvest = charge(network, plan.covariance, index)
    plan = fit_to_harvest(network, plan, harvest, scheme)
    frame = broadcast(network, plan, symbols, index)
    received = aggregate(network, plan, frame)
    return _measure(network, index, symbols, pilots, plan, harvest, frame, received)


def cut_short(network: Network, index: int) -> RoundResult:
    devices = tuple(
        DeviceFigures(
            member.name, member.lock, False, False, harvested_j=member.harvested_j, spent_j=member.spent_j
        )
        for member in network.members
    )
    return RoundResult(index, tuple(sorted(network.faults)), devices)


def _measure(
    network: Network,
    index: int,
    symbols: ComplexArray,
    pilots: Recording,
    plan: Plan,
    harvest: dict[Member, Report],
    frame: Broadcast,
    received: Aggregate,
) -> RoundResult:
    """The only place where the estimate meets the known symbols."""
    if not frame.averaged.any():
        return cut_short(network, index)
    mse = measured_mse(received.estimate, symbols[frame.averaged])
    designed_w, nothing = plan.received_w, Report()
    devices = tuple(
        DeviceFigures(
            name=member.name,
            lock=member.lock,
            averaged=bool(frame.averaged[k]),
            unpowered=bool(frame.averaged[k])
            and not (harvest.get(member, nothing).available_w and plan.uplink[:, k].any()),
            designed_w=float(designed_w[k]),
            received_w=harvest.get(member, nothing).received_w,
            harvested_j=member.harvested_j,
            spent_j=member.spent_j,
            phase_error_rad=float(received.phase_error_rad[k]),
        )
        for k, member in enumerate(network.members)
    )
    signals = Signals(
        uplink=plan.uplink,
        downlink=plan.downlink,
        noise_w=network.access_point.noise_w.copy(),
        covariance=plan.covariance,
        coefficients=plan.coefficients,
        combiner=received.combiner,
        symbols=symbols,
        estimate=received.estimate,
        subcarrier=network.access_point.frames.subcarrier,
        pilots=pilots,
        data=received.recording,
    )
    budget = received.error_terms | {"unexplained": mse - sum(received.error_terms.values())}
    return RoundResult(
        index, tuple(sorted(network.faults)), devices, mse, frame.predicted_mse, None, budget, signals
    )
