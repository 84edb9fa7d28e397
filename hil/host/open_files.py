"""The system's limit on a process's open files, among which its sockets count."""

from contextlib import suppress

from hil.errors import InputError

_SPARE_FILES = 32  # a run's tables, ZMQ's own threads, and modules as they load


def allow_open_files(count: int, purpose: str) -> None:
    """Make room for so many more, here and in the processes that start later. `purpose` is for the error."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return None
    import psutil

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = psutil.Process().num_fds() + count + _SPARE_FILES
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return None
    for limit in (soft + needed, needed):  # the first leaves a user's script all the room that it had
        with suppress(ValueError, OSError):
            return resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    raise InputError(
        f"{purpose} need {needed} open files, more than this system allows a process. Use fewer, or raise "
        "the hard limit that `ulimit -Hn` shows."
    )
