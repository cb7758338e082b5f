"""Where the time of `folded` goes on one core, and the least that its FFTs and its memory traffic need.

It searches two tiles of the paper's band in the O3a-sized set under JAX's profiler. Takes about 5 minutes. With
XLA_FLAGS=--xla_cpu_max_isa=AVX2, a CPU that has AVX-512 gets code for vectors of half that width.
"""

import tempfile
from collections import Counter
from pathlib import Path

from common import Study, header, make_config, o3a_segments, row, timed

# isort: split
import jax
import numpy as np

from cwtracks.kernels.calls import Kernel
from cwtracks.sensitivity.injections import inject

CASES = {
    "the paper's statistic": {},
    "with `coarse_pass`": {"coarse_pass": True},
    "in phase, 1,280 s": {"coherence": 1280},
}
TILES, INJECTIONS, TURNS = 2, 24, 3
# The first table groups the kernels of the search like this, and the second those of an injection.
SEARCH = {"the grid": ("sweep", "view_spectra"), "local search": ("local_search",), "exact scores": ("totals",)}
INJECTION = {
    "the signal and its table": (
        "_waveforms",
        "_block_waveforms",
        "_normalised",
        "with_injections",
        "patch_tables",
        "_merged",
    ),
    **SEARCH,
    "the grid": ("toplists",),
}


def kernel_seconds(work, repeats=1 + TURNS):
    """The seconds of each kernel, and of "all" the work, in the quickest of a few turns. The first compiles."""
    call, turns = Kernel.__call__, []

    def timing(kernel, *arguments, **fixed):
        result, seconds = timed(call, kernel, *arguments, **fixed)
        turns[-1][kernel.name] += seconds
        return result

    Kernel.__call__ = timing
    for _ in range(repeats):
        turns.append(Counter())
        turns[-1]["all"] = timed(work)[1]
    Kernel.__call__ = call
    return min(turns, key=lambda seconds: seconds["all"])


def shares(seconds, groups):
    parts = [sum(seconds[name] for name in names) / seconds["all"] for names in groups.values()]
    return [f"{x:.0%}" for x in (*parts, 1 - sum(parts))]


def fft_share(work):
    """The share of the grid's time that is spent in FFTs."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            seconds = kernel_seconds(work, repeats=1)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return sum(event.duration_ns for event in events if event.name.startswith("fft")) / 1e9 / grid_seconds(seconds)


def grid_seconds(seconds):
    return sum(seconds[name] for name in SEARCH["the grid"])


def copy_rate():
    """The bytes that one core reads and writes in a second, in arrays far larger than its caches."""
    source, target = np.ones((2, 2**26), np.float32)
    return 2 * source.nbytes / min(timed(np.copyto, target, source)[1] for _ in range(TURNS))


def needed_bytes(engine, patches):
    """Each point writes its transform in time, and each plane reads one row of that for every orbital phase."""
    lattice, sizes, (_, view) = engine.lattice, engine.sizes, engine.lattice.points(patches)
    rank, rows = np.arange(len(view)) - np.searchsorted(view, view), 0
    for subband in range(engine.boxes.subbands):
        period_rows = lattice.period_rows(patches[view], subband, rank)
        rows += len(view) * sizes.length + (period_rows.planes * period_rows.n_phases).sum()
    kinds = 2 if engine.uses_count and not engine.has_coarse_pass else 1
    return rows * kinds * sizes.n_terms * np.dtype(np.complex64).itemsize


def profile(name, search, rate):
    """This case's rows of the two tables."""
    study = Study(make_config("limit", {"segments": o3a_segments()}, search={"engine": "folded", **search}))
    engine, statistic = study.engine, study.statistic
    patches = engine.lattice.patches // 2 + np.arange(TILES)
    boxes = range(patches[0] * engine.tile_size, (patches[-1] + 1) * engine.tile_size)
    searching = kernel_seconds(lambda: engine.search(statistic, boxes))
    ffts = fft_share(lambda: engine.search(statistic, boxes)) * grid_seconds(searching)
    floors = ffts, needed_bytes(engine, patches) / rate
    state = engine.usual_state(statistic)
    injecting = kernel_seconds(lambda: list(inject(engine, statistic, study.sfts, [22, 26], range(INJECTIONS), state)))
    return (
        (
            name,
            f"{searching['all'] / TILES:.2f}",
            *shares(searching, SEARCH),
            *(f"{x / searching['all']:.0%}" for x in floors),
        ),
        (name, f"{1e3 * injecting['all'] / INJECTIONS:.0f}", *shares(injecting, INJECTION)),
    )


def main():
    rate = copy_rate()
    searches, injections = zip(*(profile(name, search, rate) for name, search in CASES.items()), strict=True)
    header("a tile", "seconds", *SEARCH, "the rest", "FFTs alone", f"memory traffic alone, at {rate / 1e9:.0f} GB/s")
    for cells in searches:
        row(*cells)
    header("an injection", "ms", *INJECTION, "the rest")
    for cells in injections:
        row(*cells)


if __name__ == "__main__":
    main()
