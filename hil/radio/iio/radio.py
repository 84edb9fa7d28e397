"""The `Radio` protocol over a board's two streams."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from firmware_cfg import board_profiles
from hil.config.schema import Config, RadioEntry
from hil.errors import InputError, RadioError
from hil.radio.iio.board import Board
from hil.radio.iio.buffer import BlockBuffer
from hil.radio.iio.connection import check_uri
from hil.radio.iio.converters import from_adc, to_dac
from hil.radio.iio.gains import Gains
from hil.radio.iio.identity import check_channels, check_model, check_serial, identify
from hil.radio.iio.lease import Lease
from hil.radio.iio.plan import StreamPlan
from hil.radio.iio.silence import MUTED_GAIN_DB
from hil.radio.iio.streams import Receiver, Transmitter
from hil.radio.iio.timebase import Timebase
from hil.radio.power import PowerLimits
from hil.radio.protocol import Capture, RadioFlag, RadioInfo
from hil.radio.safety import check_ranges, stated_power_limit_dbm
from hil.units import ComplexArray

_FIRST_RX_GAIN_DB = 20.0
_FARTHEST_AHEAD_S = 60.0


class IioRadio:
    def __init__(self, entry: RadioEntry, config: Config, limits: PowerLimits | None = None) -> None:
        uri = check_uri(entry.uri)
        stated_power_limit_dbm(entry, uri)
        check_ranges(entry, config, uri)
        self._limits = limits or PowerLimits()
        self._plan = StreamPlan.for_config(config)
        self._bursts: list[tuple[int, float]] = []  # the end and power of each burst still queued
        self._muted = True
        self._checked_until = 0  # before this sample index, only `_damaged` may have lost samples
        self._just_checked = False  # by a capture, since the slips were last taken
        self._damaged: list[range] = []
        self._lease = Lease(uri, self._plan.timeout_s)
        self._connection = self._lease.connection
        try:
            self._start(entry, config)
        except BaseException:
            self.close()
            raise

    def _start(self, entry: RadioEntry, config: Config) -> None:
        connection, profile, link = self._connection, board_profiles()[entry.board], config.link
        identity = identify(connection)
        for check in (check_serial, check_model, check_channels):
            check(identity, entry)
        self._lease.take(identity, profile)
        board = Board(connection, profile)
        bandwidth_hz = config.driver.rf_bandwidth_ratio * link.sample_rate_hz
        board.configure(link.carrier_hz, link.sample_rate_hz, bandwidth_hz)
        self._gains = Gains(board, profile, entry, link.carrier_hz)
        self._gains.set_rx(_FIRST_RX_GAIN_DB if entry.rx_gain_db is None else entry.rx_gain_db)

        shape = profile.antennas, self._plan.block
        tx_buffer = BlockBuffer(connection, profile.tx_device, *shape, self._plan.tx_kernel_buffers)
        self._tx = Transmitter(connection, tx_buffer)
        self._lease.streams.callback(self._tx.stop)
        rx_buffer = BlockBuffer(connection, profile.rx_device, *shape, self._plan.kernel_buffers)
        self._rx = Receiver(connection, rx_buffer, self._plan.history, self._tx)
        self._lease.streams.callback(self._rx.stop)
        self._tx.start()
        self._rx.start()

        self.info = RadioInfo(
            identity=identity.serial or connection.uri,
            model=identity.model,
            antennas=profile.antennas,
            sample_rate_hz=link.sample_rate_hz,
            carrier_hz=link.carrier_hz,
            lead_samples=self._plan.lead,
            tx_full_scale_dbm=self._gains.full_scale_dbm,
            rx_full_scale_dbm=profile.rx_full_scale_dbm,
            tx_gain_range_db=self._gains.tx_range_db,
            rx_gain_range_db=self._gains.rx_range_db,
            factory_calibrated=False,
        )
        name = f"the radio at {connection.uri} (serial {identity.serial})"
        self._timebase = Timebase(board, self._gains, (self._rx, self._tx), self._plan, self._limits, name)
        self._align()

    def now(self) -> int:
        with self._working():
            return self._rx.count - 1

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[RadioFlag]:
        if samples.ndim != 2 or len(samples) != self.info.antennas or not samples.size:
            raise InputError(f"A burst must be shaped ({self.info.antennas}, samples), not {samples.shape}.")
        samples = np.ascontiguousarray(samples, np.complex64)
        if not np.isfinite(samples.view(np.float32)).all():  # several times faster than on complex values
            raise InputError("A burst must hold finite samples only.")
        start, length = int(start), samples.shape[1]
        with self._working():
            self._check_reach(start + length)
            tx_start = start - self._timebase.offset
            if self._muted:
                return frozenset({RadioFlag.LATE} if tx_start < self._tx.count else ())
            words, power, clipped = to_dac(samples, added_to=self._tx.scheduled(tx_start, length))
            self._gains.check(power, self._gains.tx_db)
            if not self._tx.schedule(tx_start, words):
                return frozenset({RadioFlag.LATE})
            self._bursts = [burst for burst in self._bursts if burst[0] > self._rx.count]
            self._bursts.append((start + length, power))
            self._timebase.leak_check.expect(start, words)
            return frozenset({RadioFlag.CLIPPED} if clipped else ())

    def capture(self, start: int, length: int) -> Capture:
        if length < 1:
            raise InputError(f"A capture must hold at least one sample, not {length}.")
        start, end = int(start), int(start + length)
        with self._working():
            self._check_reach(end)
            words, held = self._rx.read(start, end - start)
            samples, clipped = from_adc(words)
            raised = {
                RadioFlag.CLIPPED: clipped,
                RadioFlag.LATE: not held,
                RadioFlag.OVERFLOW: self._may_have_gap(start, end),
            }
            return Capture(start, samples, frozenset(flag for flag in raised if raised[flag]))

    def set_tx_gain(self, gain_db: float) -> float:
        with self._working():
            step_db = self._gains.tx_step(gain_db)
            for end, power in self._bursts:
                if end > self._rx.count + self._plan.lead:
                    self._gains.check(power, step_db)
            # Bursts that were muted, or that the new gain would put over the limit, must leave first.
            too_strong = [end for end, power in self._bursts if not self._gains.allows(power, step_db)]
            muted_end = self._tx.signal_end + self._timebase.offset if self._muted else 0
            self._rx.wait(max([muted_end, *too_strong]))
            self._timebase.leak_check.forget()
            self._gains.set_tx(step_db)
            self._muted = False
            return step_db

    def set_rx_gain(self, gain_db: float) -> float:
        with self._working():
            self._timebase.leak_check.forget()
            return self._gains.set_rx(gain_db)

    def take_slips(self) -> frozenset[RadioFlag]:
        with self._working():
            received = self._rx.count
            # A check costs several requests, and a capture that has just ended has made one.
            is_checked, self._just_checked = self._just_checked and received == self._checked_until, False
            slips = set() if is_checked else self._timebase.slips()
            if not slips:
                self._checked_until = received
            else:
                try:
                    self._align()
                except BaseException as error:
                    # The flags are cleared by now, so nothing else would show the misalignment.
                    self._connection.failure = str(error) or f"{self._connection.uri} was interrupted."
                    raise
            return frozenset(slips)

    def mute(self) -> None:
        with self._working():
            self._muted = True
            self._tx.drop_scheduled()
            self._bursts.clear()
            self._timebase.leak_check.forget()
            self._gains.set_tx(MUTED_GAIN_DB)

    def close(self) -> None:
        self._lease.close()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Refuse to work after a failure, and disconnect at the first."""
        try:
            self._connection.check()
            yield
        except RadioError as error:
            self._connection.failure = self._connection.failure or str(error)
            self._lease.disconnect()
            raise

    def _align(self) -> None:
        tx_db, rx_db = self._gains.tx_db, self._gains.rx_db
        self._bursts.clear()
        self._timebase.align(gains_in_use=not self._muted)
        self._rx.wait(self._tx.signal_end + self._timebase.offset)
        self._gains.set_tx(tx_db)
        self._gains.set_rx(rx_db)
        heard_at = self._timebase.heard_at
        self._damaged = [span for span in self._damaged if span.stop > heard_at - self._plan.history]
        self._damaged.append(range(self._checked_until, heard_at))
        self._checked_until = heard_at

    def _may_have_gap(self, start: int, end: int) -> bool:
        """Any slip may have lost received samples, anywhere since the last check that found none."""
        if end > self._checked_until:
            received = self._rx.count
            if self._timebase.slips():
                return True
            self._checked_until, self._just_checked = received, True
        return any(start < span.stop and span.start < end for span in self._damaged)

    def _check_reach(self, count: int) -> None:
        if count > self._rx.count + math.ceil(_FARTHEST_AHEAD_S * self.info.sample_rate_hz):
            raise InputError(f"Count {count} is more than {_FARTHEST_AHEAD_S:g} s after the radio's now().")
