"""Starts the simulator, and talks to its truth, meter and scene."""

from hil.testbed.simulator.simulation import Simulation

__all__ = ["Simulation"]
