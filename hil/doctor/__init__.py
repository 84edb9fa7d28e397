"""Checks a bench, and gives each failure its remedy."""

from hil.doctor.examination import examine
from hil.doctor.findings import Finding, Status

__all__ = ["Finding", "Status", "examine"]
