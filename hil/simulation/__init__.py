"""Starts the simulator, and talks to its truth, meter and scene."""

from hil.simulation.simulation import Simulation

__all__ = ["Simulation"]
