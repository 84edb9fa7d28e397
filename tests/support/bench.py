"""Reaches into a Testbed, to play the experimenter and to read the simulator's truth."""

import socket

import numpy as np

import hil


def decibels(ratio):
    return 10 * np.log10(ratio)


def run_rounds(preset, overrides=None, rounds=6, **options):
    results = []
    with hil.Testbed(preset, overrides, **options) as bench:
        return bench.run(rounds, results.append), results


def simulation_of(bench):
    return bench._simulation


def access_point_of(bench):
    return bench._prepare()


def before_order(bench, kind, action, stage=None):
    """Run `action` once, just before the first device next gets an order of this kind."""
    link = access_point_of(bench).devices[0].link
    send = link.send

    def intercept(order):
        if order.kind == kind and stage in (None, getattr(order, "stage", None)):
            del link.send
            action()
        send(order)

    link.send = intercept


def causes(result):
    return {(str(fault.cause), fault.radio) for fault in result.faults}


def is_near_optimal(result, margin_db=1.0):
    return result.valid and decibels(result.measured_mse / result.optimal_mse) < margin_db


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def complex_normal(generator, *shape):
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)
