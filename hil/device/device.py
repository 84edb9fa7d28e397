"""One device: its own radio, lock and energy store. It knows the bench only from commands and the air."""

import contextlib
from collections.abc import Callable
from functools import partial

from hil.config.schema import RadioEntry
from hil.device.holder import Holder
from hil.device.session import Session
from hil.device.store import EnergyStore
from hil.errors import RadioError
from hil.protocol import messages
from hil.protocol.faults import Cause
from hil.protocol.messages import MAX_ERROR_LETTERS, Batch, Report
from hil.radio.protocol import Pending, Radio
from hil.waveform import WaveformFactory
from hil.waveform.single_carrier import SingleCarrier


class Device:
    """Executes commands. When its radio fails it says so, and opens it anew at the next `Setup`."""

    def __init__(
        self,
        open_radio: Callable[[], Radio],
        entry: RadioEntry,
        holder: Holder | None = None,
        make_waveform: WaveformFactory = SingleCarrier,
    ) -> None:
        self._open_radio, self._make_waveform = open_radio, make_waveform
        self._entry, self._holder = entry, holder or Holder()
        self._radio: Radio | None = None
        self._session: Session | None = None
        self._session_name = ""
        self._store = EnergyStore()

    def begin(self, batch: Batch) -> Pending[list[Report]]:
        """Start on the commands. The result must be waited for before the next batch."""
        if isinstance(setup := batch.orders[0], messages.Setup):
            return lambda: self._reports_or_failure(batch, lambda: [self._set_up(setup)])
        if self._session is None:
            return partial(self._failed, batch, "the device has not been set up")
        try:
            return partial(self._reports_or_failure, batch, self._session.begin(batch))
        except RadioError as error:
            return partial(self._failed, batch, str(error))

    def mute(self) -> None:
        if self._session is not None:
            with contextlib.suppress(RadioError):
                self._session.mute()

    def close(self) -> None:
        radio, self._radio, self._session = self._radio, None, None
        if radio is not None:
            radio.close()

    def _reports_or_failure(self, batch: Batch, reports: Pending[list[Report]]) -> list[Report]:
        try:
            return reports()
        except RadioError as error:
            return self._failed(batch, str(error))

    def _failed(self, batch: Batch, cause: str) -> list[Report]:
        self.close()
        report = Report(
            faults=[Cause.RADIO_LOST], error=cause[:MAX_ERROR_LETTERS], store_j=self._store.level_j
        )
        return [report] * len(batch.orders)

    def _set_up(self, setup: messages.Setup) -> Report:
        if setup.session != self._session_name:
            self._session_name, self._store = setup.session, EnergyStore()
        if self._radio is not None:
            try:
                self._radio.mute()
            except RadioError:
                self.close()
        self._radio = self._radio or self._open_radio()
        self._session = Session(
            self._radio, self._entry, setup, self._store, self._holder, self._make_waveform
        )
        return Report(radio=self._radio.info, store_j=self._store.level_j)
