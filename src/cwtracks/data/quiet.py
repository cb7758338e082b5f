"""Calling LALSuite without its messages, which would bury ours."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet_lal() -> Iterator[None]:
    """Discard what C code prints to standard error. Failures still raise RuntimeError."""
    import lal

    sys.stderr.flush()
    # Parts of the SFT and frame libraries print whatever the debug level is. So descriptor 2, which is
    # standard error, is pointed at the null device, and `saved` is a copy from which to restore it.
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    # LALSuite can pass its C output on to Python's streams, which would get round that. This turns it off.
    redirected = lal.swig_redirect_standard_output_error(False)
    try:
        os.dup2(null, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)
        lal.swig_redirect_standard_output_error(bool(redirected))
