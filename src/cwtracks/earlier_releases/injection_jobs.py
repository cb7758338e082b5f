"""How release 0.1.0 split a band's injections into jobs.

That release did not record the split. Its files are named after their ranges of injections, so they are found only if
the same split is computed again.
"""

from cwtracks.engine.base import Engine
from cwtracks.engine.folded.engine import Folded


def injection_seconds(engine: Engine, n_sfts: int) -> float:
    """Return that release's estimate of the time for one injection, from which it chose the number of jobs.

    The terms are fixed times, and amounts of work divided by that release's default rates. They must never be updated.
    """
    if isinstance(engine, Folded):
        planes = 6 * (engine.sizes.n_bins * (1.6 * engine.sizes.length + 0.3 * n_sfts) + 3 * 4e5)
        return 0.03 + planes / 1.7e8 + n_sfts * (2e-6 + 5000 / 9e8)
    return 0.02 + n_sfts * (2e-6 + 512 / 9e8 + 48 / 9e7)
