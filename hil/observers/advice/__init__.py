"""What to change for a lower error, worked out from a run's configuration and its own measurements."""

from hil.observers.advice.evidence import Estimates, Evidence, Snapshot
from hil.observers.advice.wording import advise

__all__ = ["Estimates", "Evidence", "Snapshot", "advise"]
