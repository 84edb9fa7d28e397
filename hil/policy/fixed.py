"""Every round does what the configuration says."""

from hil.config import Config
from hil.policy import Decision, Group, RoundContext
from hil.results import RoundResult


def configured_decision(config: Config, participants: Group) -> Decision:
    """Simultaneous access is one group, and orthogonal access is a group for each device."""
    groups = tuple((k,) for k in participants) if config.frame.is_orthogonal else (participants,)
    return Decision(config.link.charge_fraction, groups)


class FixedPolicy:
    def __init__(self, config: Config) -> None:
        self._config = config

    def decide(self, context: RoundContext) -> Decision:
        return configured_decision(self._config, context.participants)

    def observe(self, result: RoundResult) -> None:
        """No result changes it."""
