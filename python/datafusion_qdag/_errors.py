"""What can go wrong."""

from ._render import as_message


class Error(Exception):
    """The base of the errors that a statement or a load raises."""

    def __str__(self) -> str:
        return as_message(super().__str__())


class PlanError(Error):
    """The statement is not valid: its syntax, a name, a type or an option."""


class ExecutionError(Error):
    """The work failed: on a value, a file or a worker."""


class MemoryLimitError(ExecutionError):
    """The work does not fit in the session's memory limit."""


class InputWarning(UserWarning):
    """A file was loaded, but perhaps not as it was meant."""
