"""Reaches into a Testbed, to play the experimenter and to read the simulator's truth."""

import socket
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np

import hil
from hil.access.coherent import CoherentAccess
from hil.access_point.design.channel_state import ChannelState, channel_state
from hil.access_point.design.designer import Designer
from hil.access_point.design.levels import expect_signals
from hil.access_point.design.round_design import RoundDesign


def decibels(ratio):
    return 10 * np.log10(ratio)


def run_rounds(preset, overrides=None, rounds=6, **options):
    results = []
    with hil.Testbed(preset, overrides, **options) as bench:
        return bench.run(rounds, results.append), results


def simulation_of(bench):
    return bench._radios.simulation


def access_point_of(bench):
    return bench._controller.prepare()


def views_of(bench):
    """The access point's view of each device, even before the radios are open."""
    return bench._controller._recovery._devices


def radio_of(bench):
    return bench._controller._recovery._radio


def pass_time(bench, seconds):
    """Move the simulator's clock on, as a slow host lets a real radio's."""
    radio = radio_of(bench)
    radio.capture(radio.now() + round(seconds * radio.info.sample_rate_hz), 1)
    time.sleep(0.025)  # the controller asks for the count again only once the wall clock has moved too


def watch_orders(bench, watcher, device=0):
    """Call `watcher(batch)` before each batch goes to this device, until it returns True."""
    link = views_of(bench)[device].link
    send = link.send

    def intercept(batch):
        del link.send
        if not watcher(batch):
            link.send = intercept
        send(batch)

    link.send = intercept


def before_order(bench, kind, action, stage=None, skip=0):
    """Run `action` once, just before the first device gets an order of this kind, after `skip` others."""
    access_point_of(bench)
    on_order(bench, kind, lambda _: action(), stage, skip)


def on_order(bench, kind, action, stage=None, skip=0):
    """As `before_order`, but `action` gets the order, and the radios are not made ready first."""
    matches = []

    def watcher(batch):
        matches.extend(
            order
            for order in batch.orders
            if order.kind == kind
            and stage in (None, getattr(order, "stage", None))
            and getattr(order, "ticket", 1)
        )
        if len(matches) > skip:
            radio_of(bench).now()  # so that the action comes after what the access point has just posted
            action(matches[skip])
        return len(matches) > skip

    watch_orders(bench, watcher)


def after_frame(bench, kind, action):
    """Run `action` once, when the next frame with an order of this kind has been queued."""
    transceiver = access_point_of(bench).transceiver

    def confirm_then_act(*arguments):
        del transceiver.confirm
        transceiver.confirm(*arguments)
        action()

    before_order(bench, kind, lambda: setattr(transceiver, "confirm", confirm_then_act))


@contextmanager
def spying_on_detection():
    """Gives a list, which gathers the data captures of each round."""
    detect, seen = CoherentAccess.detect, []

    def spy(_, access_point, captures, devices):
        seen.append(captures)
        return detect(access_point, captures, devices)

    with mock.patch.object(CoherentAccess, "detect", spy):
        yield seen


def design_now(access_point, scheme):
    return Designer(scheme).design(access_point, channel_state(access_point))


def expect_design(access_point, uplink, coefficient, is_precoded):
    """Have the access point expect its one device's data through this uplink."""
    channels, b = ChannelState(uplink[None], None, None, None), np.array([[coefficient]])
    design = RoundDesign(channels, access_point.decision, None, None, b, access_point.targets)
    expect_signals(access_point, design, None, is_precoded=is_precoded)


def causes(result):
    return {(str(fault.cause), fault.radio) for fault in result.faults}


def is_near_optimal(result, margin_db=1.0):
    return result.valid and decibels(result.measured_mse / result.optimal_mse) < margin_db


def isi_power(isi, combiner):
    """At the combiner's output, less what the pilots' noise adds to the estimate."""
    taps, noise_var = combiner.conj() @ isi.taps, np.abs(combiner) ** 2 @ isi.noise_var
    return np.sum(np.abs(taps) ** 2) - taps.size * noise_var


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def complex_normal(generator, *shape):
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)
