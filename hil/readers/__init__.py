"""Readers for users' files. Each gives the clean file's result, or an InputError with cause and remedy."""

from hil.readers.captures import SavedCapture, read_capture, read_pilot
from hil.readers.channels import read_channels
from hil.readers.harvester_table import read_harvester_table
from hil.readers.power_table import PowerReading, read_power_table
from hil.readers.text import read_text
from hil.readers.values import read_values

__all__ = [
    "PowerReading",
    "SavedCapture",
    "read_capture",
    "read_channels",
    "read_harvester_table",
    "read_pilot",
    "read_power_table",
    "read_text",
    "read_values",
]
