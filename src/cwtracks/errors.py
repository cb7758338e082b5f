"""The one exception that users are meant to see."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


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


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process with the message of an InputError, which Snakemake would wrap in a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"Error: {error}")
