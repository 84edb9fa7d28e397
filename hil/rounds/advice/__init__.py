"""What to change for a lower error, worked out from a run's configuration and its own measurements."""

from hil.rounds.advice.evidence import Estimates, Evidence, Snapshot
from hil.rounds.advice.faults import bench_remedy, fault_remedy, likeliest_remedy
from hil.rounds.advice.wording import advise

__all__ = ["Estimates", "Evidence", "Snapshot", "advise", "bench_remedy", "fault_remedy", "likeliest_remedy"]
