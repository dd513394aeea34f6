"""File locks, where the system has them."""

import enum


class Lock(enum.Enum):
    TAKEN = enum.auto()
    BUSY = enum.auto()
    UNSUPPORTED = enum.auto()  # on Windows, and on some network file systems


def take_lock(descriptor: int, wait: bool) -> Lock:
    """The lock lasts until the descriptor is closed, or its process dies."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return Lock.BUSY
    except (ImportError, OSError):
        return Lock.UNSUPPORTED
    return Lock.TAKEN
