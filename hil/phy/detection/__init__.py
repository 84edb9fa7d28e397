"""Finds the bursts of a known pilot in a capture."""

from hil.phy.detection.bursts import DEFAULT_MAX_CFO_HZ, FoundBurst, find_bursts

__all__ = ["DEFAULT_MAX_CFO_HZ", "FoundBurst", "find_bursts"]
