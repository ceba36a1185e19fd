"""The `qdag` command."""

import signal
import sys

from ._native import run_command


def main() -> int:
    # Python's handler would run only after the command had ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command(["qdag", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
