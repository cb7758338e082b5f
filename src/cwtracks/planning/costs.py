"""The time, memory and disk that a job needs, and the estimates that several stages share.

benchmarks/memory.py sets the bytes in this file and in the stages, and benchmarks/whole_band.py checks the seconds.
Here and in the stages, a name such as CELL_BYTES or SFT_SECONDS means the bytes per cell or the seconds per SFT.
"""

from dataclasses import dataclass, replace

from cwtracks.planning.band import Band
from cwtracks.sensitivity.budget import MOST_CANDIDATES

START_SECONDS = 4.0  # to import the package and read the band
COMPILE_SECONDS = 10.0  # to compile an engine's kernels
# A job with a GPU also loads CUDA's libraries and compiler. These allowances for that have not been measured.
GPU_START_SECONDS, GPU_HOST_BYTES = 60.0, 2.5e9
BASE_BYTES = 500e6  # for Python, JAX and its compiler
SNAKEMAKE_BYTES = 730e6  # SLURM runs a job under two Snakemake processes, each of which imports this package.
MEMORY_MARGIN = 1.2  # A job requests this multiple of its estimated memory.
BOX_BYTES = 100  # for one row of the table of boxes
REJECTED_SHARE = 0.02  # the usual N_reject in noise, as a share of the boxes
# A search holds the spectrogram, the statistic's table, and one more copy while the table is made.
SEARCH_CELL_BYTES, SEARCH_SFT_BYTES = 20, 1000
# Injections also need the complex SFTs, and a table for each batch of signals.
INJECTION_CELL_BYTES, INJECTION_SFT_BYTES = 64, 5000
STRIP_INJECTION_CELL_BYTES = 24  # The semicoherent statistic keeps only a strip of that table around each signal.
CLEANED_INJECTION_CELL_BYTES = 16  # Cleaning adds its masks, and a packed copy of the cells that it has kept.


@dataclass(frozen=True)
class Cost:
    """What a stage needs for one band, or for the campaign if its jobs do not go by band."""

    seconds: float  # for one job, on the device that it has
    memory_bytes: float  # what one job requests for all its processes, including the margin
    jobs: int = 1
    disk_bytes: float = 0.0  # for all the jobs together
    spare_seconds: float = 0.0  # that a job seldom needs. They count for its time limit, and not for the plan's cost.

    @classmethod
    def on_node(cls, seconds: float, data_bytes: float, jobs: int = 1, disk_bytes: float = 0.0) -> "Cost":
        """Return the cost of a job on a compute node, by adding the start-up and the overheads to its own needs."""
        memory = MEMORY_MARGIN * (SNAKEMAKE_BYTES + BASE_BYTES + data_bytes)
        return cls(START_SECONDS + seconds, memory, jobs, disk_bytes)

    def with_gpu(self) -> "Cost":
        """Add the overheads of a GPU. The arrays that move to it still count on the host, as buffers for transfers."""
        seconds, memory = self.seconds + GPU_START_SECONDS, self.memory_bytes + MEMORY_MARGIN * GPU_HOST_BYTES
        return replace(self, seconds=seconds, memory_bytes=memory)


def searching_bytes(band: Band) -> float:
    """Return the memory for the band's data, the statistic and the engine."""
    data = SEARCH_CELL_BYTES * band.cells + SEARCH_SFT_BYTES * band.n_sfts + band.table_spec.extra_bytes
    return data + band.engine.workspace_bytes(band.n_rows)


def injecting_bytes(band: Band) -> float:
    """Return the memory of a job that adds signals to the band's data and searches for them."""
    # A table is made `per_patch` of sky only by the semicoherent statistic.
    cell = STRIP_INJECTION_CELL_BYTES if band.table_spec.layout.per_patch else INJECTION_CELL_BYTES
    signal = cell * band.cells + INJECTION_SFT_BYTES * band.n_sfts
    signal += CLEANED_INJECTION_CELL_BYTES * band.cells * band.config.data.clean
    return searching_bytes(band) + signal


def most_candidates(band: Band) -> int:
    """Return the largest N_cand that the band can get, from `selection.n_cand` or from the campaign's budget."""
    selection = band.config.selection
    # One band could get the whole budget, up to a limit of MOST_CANDIDATES.
    return max(*selection.n_cand, min(selection.budget or 0, MOST_CANDIDATES))
