"""Tune Python for the command line and for the jobs. Importing the package as a library changes nothing."""

import atexit
import gc


def reduce_garbage_collection() -> None:
    """Run the garbage collector less often, and skip its last pass at exit.

    Importing and compiling make millions of objects that last. Scanning them would take a quarter of a short job.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
