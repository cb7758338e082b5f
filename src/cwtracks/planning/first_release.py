"""How version 0.1.0 cut a band's injections into jobs. It did not record that, and its files are named after them."""

from cwtracks.engine.base import Engine
from cwtracks.engine.folded.engine import Folded
from cwtracks.planning.grouping import job_count


def injections_per_job(engine: Engine, n_sfts: int, total: int) -> int:
    """The numbers are that version's costs at its default rates, and must not follow today's."""
    if isinstance(engine, Folded):
        planes = 6 * (engine.sizes.n_bins * (1.6 * engine.sizes.length + 0.3 * n_sfts) + 3 * 4e5)
        seconds = 0.03 + planes / 1.7e8 + n_sfts * (2e-6 + 5000 / 9e8)
    else:
        seconds = 0.02 + n_sfts * (2e-6 + 512 / 9e8 + 48 / 9e7)
    return max(1, -(-total // job_count(total * seconds)))
