"""How far ahead of real time the pyadi-iio driver runs, for a 4×4 access point and four devices at 1 MS/s.

python benchmarks/driver.py [--seconds S] [--set KEY=VALUE]...

Streams cannot run faster than their radios, so the figure is seconds of streamed samples per CPU second of
this process. The emulated radios run in another process and are not counted.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np

from hil.config import load_config, parse_overrides
from hil.radio.iio import open_radio
from hil.testbed.simulator import Simulation

BURST_S = 0.1


def report(label, streamed_s, cpu_s, note):
    print(f"{label:36} {cpu_s / streamed_s:5.3f} CPU s/s  {streamed_s / cpu_s:5.1f}× real time  {note}")


def stream(radios, seconds, busy):
    """Stream zeros; or, if busy, send and capture every sample on every antenna."""
    rate_hz = radios[0].info.sample_rate_hz
    length = round(BURST_S * rate_hz)
    tone = (0.25 * np.exp(0.3j * np.arange(length))).astype(np.complex64)
    bursts = [np.tile(tone, (radio.info.antennas, 1)) for radio in radios]
    firsts, cpu_s, late = [radio.now() for radio in radios], time.process_time(), 0
    for step in range(round(seconds / BURST_S)):
        for radio, first, burst in zip(radios, firsts, bursts, strict=True):
            if busy:
                late += len(radio.transmit(first + step * length + 3 * radio.info.lead_samples, burst))
            radio.capture(first + step * length, length if busy else 1)
    cpu_s, streamed_s = time.process_time() - cpu_s, (radios[0].now() - firsts[0]) / rate_hz
    slipped = sum(bool(radio.take_slips()) for radio in radios)
    return streamed_s, cpu_s, f"{slipped} radios slipped, {late} bursts late"


def driver_alone(config, seconds):
    with Simulation(config) as sim, ExitStack() as stack, ThreadPoolExecutor() as pool:
        opening = pool.map(lambda entry: open_radio(entry, config), sim.radio_entries)
        radios = [stack.enter_context(closing(radio)) for radio in opening]
        for radio in radios:
            radio.set_tx_gain(-40)
        report("driver, idle streams", *stream(radios, seconds, busy=False))
        report("driver, every sample sent and read", *stream(radios, seconds, busy=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--set", action="append", metavar="KEY=VALUE")
    arguments = parser.parse_args()
    config = load_config("virtual-pluto", parse_overrides(arguments.set))
    driver_alone(config, arguments.seconds)


if __name__ == "__main__":
    main()
