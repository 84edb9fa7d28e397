"""The errors that users see. Each message names the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, option or value is wrong. The command line exits with 2."""


class BenchError(RuntimeError):
    """The bench could not do what was asked. The command line exits with 1."""


class RadioError(BenchError):
    """A radio stopped answering. It must be closed and opened again."""


class BoardError(RadioError):
    """One of the access point's several boards has failed."""

    def __init__(self, board: str, cause: str) -> None:
        super().__init__(board, cause)
        self.board = board

    def __str__(self) -> str:
        return ": ".join(self.args)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Numba wraps a Ctrl-C that lands in compiled code in `SystemError`s. Raise it as what it is."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        raise
