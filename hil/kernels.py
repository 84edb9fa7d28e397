"""Loads the compiled kernels, which must never be compiled inside a round."""

import logging

from numba.core import event

from hil import solver
from hil.phy.warm_up import warm_up


class _FirstCompile(event.Listener):
    announced = False

    def on_start(self, _: event.Event) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger(__name__).warning("Compiling the solver, once for this install (about 30 s).")

    def on_end(self, _: event.Event) -> None:
        pass


def load_kernels() -> None:
    with event.install_listener("numba:compile", _FirstCompile()):
        solver.warm_up()
        warm_up()
