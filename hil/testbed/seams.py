"""The waveform, the kind of access and the policy that a bench runs."""

from collections.abc import Callable
from dataclasses import dataclass

from hil.access import Access
from hil.access.coherent import CoherentAccess
from hil.policy import PolicyFactory
from hil.policy.fixed import FixedPolicy
from hil.waveform import WaveformFactory
from hil.waveform.single_carrier import SingleCarrier


@dataclass(frozen=True)
class Seams:
    """Each field makes one. The loop knows only their protocols."""

    waveform: WaveformFactory = SingleCarrier
    access: Callable[[], Access] = CoherentAccess
    policy: PolicyFactory = FixedPolicy
