"""What a job costs, and the parts of that which several stages share.

benchmarks/memory.py sets the bytes in this file and in the stages, and benchmarks/whole_band.py checks the seconds.
"""

from dataclasses import dataclass

from cwtracks.planning.band import Band
from cwtracks.sensitivity.budget import MOST_CANDIDATES

START_SECONDS = 4.0  # imports, reading the band and compiling
BASE_BYTES = 500e6  # Python, JAX and its compiler
SNAKEMAKE_BYTES = 730e6  # the two processes above a job on SLURM, each of which imports this package
MEMORY_MARGIN = 1.2
BOX_BYTES = 100
REJECTED_SHARE = 0.02  # of the boxes, in noise
# For a bin of an SFT and for an SFT. The second is the detector's state, and the weights kept for patches of sky.
SEARCH_CELL_BYTES, SEARCH_SFT_BYTES = 10, 800 + 1024
INJECTION_CELL_BYTES, INJECTION_SFT_BYTES = 40, 2500  # beyond those: the complex SFTs, and a signal's strips
CLEANED_INJECTION_CELL_BYTES = 16  # and the masks, with the cells that they leave closed up


@dataclass(frozen=True)
class Cost:
    """Of one job. Seconds are on the measured device where the stage may use a GPU, and on a CPU core otherwise."""

    seconds: float
    memory_bytes: float  # to request: for all of the job's processes, with the margin
    jobs: int = 1
    disk_bytes: float = 0.0  # of all the jobs together

    @classmethod
    def on_node(cls, seconds: float, data_bytes: float, jobs: int = 1, disk_bytes: float = 0.0) -> "Cost":
        """From the work alone, adding what any job needs."""
        return cls(
            START_SECONDS + seconds, MEMORY_MARGIN * (SNAKEMAKE_BYTES + BASE_BYTES + data_bytes), jobs, disk_bytes
        )


def searching_bytes(band: Band) -> float:
    return SEARCH_CELL_BYTES * band.cells + SEARCH_SFT_BYTES * band.n_sfts + band.engine.workspace_bytes()


def injecting_bytes(band: Band) -> float:
    """A search near a signal holds several patches at once, so the engine's workspace counts twice."""
    signal = INJECTION_CELL_BYTES * band.cells + INJECTION_SFT_BYTES * band.n_sfts
    signal += CLEANED_INJECTION_CELL_BYTES * band.cells * band.config.data.clean
    return searching_bytes(band) + band.engine.workspace_bytes() + signal


def most_candidates(band: Band) -> int:
    selection = band.config.selection
    return max(*selection.n_cand, min(selection.budget or 0, MOST_CANDIDATES))
