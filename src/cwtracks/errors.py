"""The one exception that users are meant to see, and warnings that are given only once."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

log = logging.getLogger(__name__)


class InputError(ValueError):
    """Bad input. The command line prints its message with no traceback.

    Parameters
    ----------
    message : str
        Names the file or key, the cause and the remedy.

    Examples
    --------
    >>> import cwtracks
    >>> try:
    ...     cwtracks.read_boxes("missing.h5")
    ... except cwtracks.InputError as error:
    ...     print(error)
    missing.h5 does not exist. Check the path...
    """


@cache
def warn_once(message: str) -> None:
    """Log a warning unless it was given before, since a file may be read for each detector and each band."""
    log.warning("%s", message)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process with the message of an InputError, which Snakemake would wrap in a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"Error: {error}")
