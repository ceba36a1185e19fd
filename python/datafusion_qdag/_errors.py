"""What can go wrong."""


class Error(Exception):
    """The base of the errors that a statement or a load raises."""


class PlanError(Error):
    """The statement is not valid: its syntax, a name, a type or an option."""


class ExecutionError(Error):
    """The work failed: on a value, a file or a worker."""


class MemoryLimitError(ExecutionError):
    """The work does not fit in the session's memory limit."""


class InputWarning(UserWarning):
    """A file was loaded, but perhaps not as it was meant."""
