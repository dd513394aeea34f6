"""The exceptions that the library raises."""


class MemhornError(Exception):
    """Base of every error with a message meant for the user."""


class InputError(MemhornError, ValueError):
    """The problem, a setting or an input file is wrong. The message names the key and the cause."""


class StorageError(MemhornError):
    """A result folder or checkpoint cannot be read, written or reused."""


class SweepFailed(MemhornError):
    """Newton's method or a linear solve did not converge in some time step."""


class Unforeseen(MemhornError):
    """A failure that no check was written for. The message names the stage, and `__cause__` is the original."""


class UnforeseenValue(Unforeseen, ValueError):
    """This and the next three are also of their cause's kind, so that a program that catches that kind still does."""


class UnforeseenType(Unforeseen, TypeError):
    pass


class UnforeseenRuntime(Unforeseen, RuntimeError):
    pass


class UnforeseenSystem(Unforeseen, OSError):
    pass


class OutOfMemory(MemhornError, MemoryError):
    """An allocation failed."""
