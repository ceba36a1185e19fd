"""Telling the user of progress and warnings."""

import sys
import warnings

from ._errors import InputWarning
from ._render import as_message


class Display:
    """The native module calls this while it works."""

    def __init__(self) -> None:
        self._width = 0

    def show(self, status: str) -> None:
        """Renews the status line, in a terminal or a notebook."""
        stream = sys.stderr
        if stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel")):
            print(f"\r{status:{self._width}}", end="", file=stream, flush=True)
            self._width = max(self._width, len(status))

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    def warn(self, text: str) -> None:
        warnings.warn(as_message(text), InputWarning, stacklevel=3)
