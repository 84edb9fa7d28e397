"""Gives values to a bench's devices that run in the controller's process."""

from hil.device.source import FixedValues
from tests.support.bench import views_of


def holding(bench, *values):
    holders = [view.link._device._holder for view in views_of(bench)]
    for holder, own in zip(holders, values, strict=True):
        holder._source = FixedValues(own)
    return holders


def given(bench, values, on_round=None, **options):
    return bench.aggregate(values, on_round, **options)


def held(bench, values, on_round=None, **options):
    """As `given`, but the devices hold the values."""
    holding(bench, *values)
    return bench.aggregate_held(None, on_round, **options)
