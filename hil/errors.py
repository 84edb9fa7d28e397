"""The errors that users see. Each message names the cause and the remedy."""


class InputError(ValueError):
    """A file, option or value is wrong. The command line exits with 2."""


class BenchError(RuntimeError):
    """The bench could not do what was asked. The command line exits with 1."""


class RadioError(BenchError):
    """A radio stopped answering. It must be closed and opened again."""
