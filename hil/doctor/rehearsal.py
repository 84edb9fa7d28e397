"""Starts the loop as `hil run` would, and judges a few rounds."""

from collections import Counter

from hil.config.schema import Config
from hil.doctor.separate_clocks import SeparateClocks
from hil.errors import BenchError, InputError
from hil.observers.summary import Summary
from hil.pipeline.remedies import CABLE_REMEDY, fault_remedy
from hil.protocol.faults import Fault
from hil.testbed.testbed import Testbed
from hil.units import to_db

_ROUNDS = 16  # pipelined, they take little longer than one, and they show a fault that hits one in four
_MAX_FLAGGED = 1  # a sound bench flags a round now and then
_TRIES = 2  # one pause of a busy computer flags the whole pipeline, and a gain may have to settle
_MAX_EXCESS_DB = 10.0  # over the predicted MSE: nine tenths of the error then has no known cause


def check_run(config: Config, separate: SeparateClocks | None = None, tries: int = _TRIES) -> str:
    """With `separate` clocks, their cost is reported too."""
    faults: Counter[Fault] = Counter()
    try:
        with Testbed(config) as bench:
            for _ in range(tries):
                faults.clear()
                summary = bench.run(_ROUNDS, lambda result: faults.update(result.faults))
                if summary.rounds - summary.valid_rounds <= _MAX_FLAGGED:
                    break
    except (BenchError, InputError) as error:
        cause, _, remedy = str(error).partition(". ")
        raise BenchError(f"the loop stops: {cause.rstrip('.')}. {remedy or CABLE_REMEDY}") from None
    return _judge(config, summary, faults, separate)


def _judge(config: Config, summary: Summary, faults: Counter[Fault], separate: SeparateClocks | None) -> str:
    valid = f"{summary.valid_rounds} of {summary.rounds} rounds valid"
    if summary.rounds - summary.valid_rounds > _MAX_FLAGGED:
        ranked = faults.most_common()
        flagged = ", ".join(f"{fault} in {count}" for fault, count in ranked)
        raise BenchError(f"{valid}: {flagged}. {fault_remedy(config, ranked[0][0])}")
    if unpowered := [each.name for each in summary.devices if each.unpowered_rounds > _MAX_FLAGGED]:
        raise BenchError(f"{valid}, but no energy reaches {' and '.join(unpowered)}. {summary.advice}")
    assert summary.measured_mse is not None and summary.predicted_mse is not None
    measured_db, predicted_db = to_db(summary.measured_mse), to_db(summary.predicted_mse)
    seen = f"{valid}, MSE {measured_db:.1f} dB against {predicted_db:.1f} predicted"
    if measured_db > predicted_db + _MAX_EXCESS_DB:
        advice = separate.advice() if separate and summary.fix_first == "phase" else None
        remedy = f"The clocks are separate: {advice}." if advice else summary.advice
        raise BenchError(f"{seen}. {remedy}")
    seen += f", downlink {summary.downlink}" if summary.downlink else ""
    return f"{seen}; {separate.cost(summary.error_budget)}" if separate else seen
