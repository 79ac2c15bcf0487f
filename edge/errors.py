"""Faults that a user can mend. The command prints the message alone, with no traceback."""

from collections.abc import Sequence
from pathlib import Path


class PitwallError(Exception):
    """The job failed. The message names the file or port, the place and the cause."""

    exit_code = 1


class UsageError(PitwallError):
    """The command line or the configuration is wrong."""

    exit_code = 2


def name_files(paths: Sequence[Path]) -> str:
    """Several files as a message names them: the first, and how many more."""
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])
