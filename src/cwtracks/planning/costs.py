"""What a job costs, and the parts of that which several stages share.

benchmarks/memory.py sets the bytes in this file and in the stages, and benchmarks/whole_band.py checks the seconds.
"""

from dataclasses import dataclass, replace

from cwtracks.planning.band import Band
from cwtracks.sensitivity.budget import MOST_CANDIDATES

START_SECONDS = 4.0  # imports and reading the band
COMPILE_SECONDS = 10.0  # of an engine's kernels
# On a GPU. The first two are allowances for CUDA's libraries and its compiler, which have not been measured.
GPU_START_SECONDS, GPU_HOST_BYTES = 60.0, 2.5e9
BASE_BYTES = 500e6  # Python, JAX and its compiler
SNAKEMAKE_BYTES = 730e6  # the two processes above a job on SLURM, each of which imports this package
MEMORY_MARGIN = 1.2
BOX_BYTES = 100
REJECTED_SHARE = 0.02  # of the boxes, in noise
# For a bin of an SFT and for an SFT. The first is the spectrogram, its table and a copy in the making.
SEARCH_CELL_BYTES, SEARCH_SFT_BYTES = 20, 1000
INJECTION_CELL_BYTES, INJECTION_SFT_BYTES = 64, 5000  # beyond those: the complex SFTs, and a batch's own table
STRIP_INJECTION_CELL_BYTES = 24  # in phase, where a batch's table holds only the strips around its signals
CLEANED_INJECTION_CELL_BYTES = 16  # and the masks, with the cells that they leave closed up


@dataclass(frozen=True)
class Cost:
    """Of one job. Seconds are on the device that the job has."""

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

    def with_gpu(self) -> "Cost":
        """The host's memory still counts the kernels' arrays, which stand for the buffers of transfers."""
        seconds, memory = self.seconds + GPU_START_SECONDS, self.memory_bytes + MEMORY_MARGIN * GPU_HOST_BYTES
        return replace(self, seconds=seconds, memory_bytes=memory)


def searching_bytes(band: Band) -> float:
    data = SEARCH_CELL_BYTES * band.cells + SEARCH_SFT_BYTES * band.n_sfts + band.table_spec.extra_bytes
    return data + band.engine.workspace_bytes()


def injecting_bytes(band: Band) -> float:
    cell = STRIP_INJECTION_CELL_BYTES if band.table_spec.layout.per_patch else INJECTION_CELL_BYTES
    signal = cell * band.cells + INJECTION_SFT_BYTES * band.n_sfts
    signal += CLEANED_INJECTION_CELL_BYTES * band.cells * band.config.data.clean
    return searching_bytes(band) + signal


def most_candidates(band: Band) -> int:
    selection = band.config.selection
    return max(*selection.n_cand, min(selection.budget or 0, MOST_CANDIDATES))
