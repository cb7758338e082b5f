"""How release 0.1.0 split a band's injections into jobs.

That release did not record the split. Its files are named after their ranges of injections, so they are found only if
the same split is computed again.
"""

from collections.abc import Callable

from cwtracks.engine.base import Engine
from cwtracks.engine.folded.engine import Folded


def injections_per_job(engine: Engine, n_sfts: int, total: int, job_count: Callable[[float], int]) -> int:
    """Return how many of `total` injections went into one job. `job_count` turns seconds of work into jobs.

    `seconds` is that release's estimate for one injection, at its default rates. Its numbers must never be updated.
    """
    if isinstance(engine, Folded):
        planes = 6 * (engine.sizes.n_bins * (1.6 * engine.sizes.length + 0.3 * n_sfts) + 3 * 4e5)
        seconds = 0.03 + planes / 1.7e8 + n_sfts * (2e-6 + 5000 / 9e8)
    else:
        seconds = 0.02 + n_sfts * (2e-6 + 512 / 9e8 + 48 / 9e7)
    return max(1, -(-total // job_count(total * seconds)))
