"""One device: its own radio, lock and energy store. It knows the bench only from orders and the air."""

import contextlib
from collections.abc import Callable

from hil.config.schema import RadioEntry
from hil.device.session import Session
from hil.device.store import EnergyStore
from hil.errors import RadioError
from hil.protocol import messages
from hil.protocol.faults import Cause
from hil.protocol.messages import Order, Report
from hil.radio.protocol import Radio


class Device:
    """Answers orders. When its radio fails it says so, and opens it anew at the next `Setup`."""

    def __init__(self, open_radio: Callable[[], Radio], entry: RadioEntry) -> None:
        self._open_radio = open_radio
        self._entry = entry
        self._radio: Radio | None = None
        self._session: Session | None = None
        self._session_name = ""
        self._store = EnergyStore()

    def handle(self, order: Order) -> Report:
        try:
            if isinstance(order, messages.Setup):
                return self._set_up(order)
            if self._session is None:
                return Report(faults=[Cause.RADIO_LOST], error="the device has not been set up")
            return self._session.obey(order)
        except RadioError as error:
            self.close()
            return Report(faults=[Cause.RADIO_LOST], error=str(error)[:2000], store_j=self._store.level_j)

    def mute(self) -> None:
        if self._session is not None:
            with contextlib.suppress(RadioError):
                self._session.mute()

    def close(self) -> None:
        radio, self._radio, self._session = self._radio, None, None
        if radio is not None:
            radio.close()

    def _set_up(self, setup: messages.Setup) -> Report:
        if setup.session != self._session_name:
            self._session_name, self._store = setup.session, EnergyStore()
        if self._radio is not None:
            try:
                self._radio.mute()
            except RadioError:
                self.close()
        self._radio = self._radio or self._open_radio()
        self._session = Session(self._radio, self._entry, setup, self._store)
        return Report(radio=self._radio.info, store_j=self._store.level_j)
