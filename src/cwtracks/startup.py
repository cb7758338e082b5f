"""For the package's own processes."""

import atexit
import gc


def collect_seldom() -> None:
    """Importing and compiling make millions of lasting objects. Looking through them took a quarter of a short job."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
