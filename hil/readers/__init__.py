"""Readers for users' files."""

from hil.readers.first import PowerReading, read_channels, read_harvester_table, read_power_table

__all__ = ["PowerReading", "read_channels", "read_harvester_table", "read_power_table"]
