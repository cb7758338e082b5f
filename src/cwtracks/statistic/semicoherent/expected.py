"""The in-phase statistic before there are data: its depth, its patches of sky and its cost."""

import math
from functools import cache
from itertools import combinations

import numpy as np

from cwtracks.coherent.blocks import LEAST_COVER
from cwtracks.data.median import WING
from cwtracks.models.epochs import ROTATION_SPEED
from cwtracks.physics.antenna import AntennaMatrix, antenna_patterns, polarisations
from cwtracks.physics.detectors import site_of
from cwtracks.statistic.detection import ExpectedSensitivity, Exposure
from cwtracks.statistic.table import PAD, PatchTable, TableSpec
from cwtracks.statistic.tail import GaussianNoise

DIRECTIONS = 400
OVERSAMPLING = 1.0  # for the same hours, a longer coherence buys more depth than a denser bank
COUNT_PER_Z, USUAL_MISMATCH = 0.98, 0.2
# A source θ radians from the middle of its patch loses about θ² / 3 times the sum of these two: for a square radian of
# the detectors' difference in phase, and for a square bin of the Doppler shift from the Earth's rotation.
PHASE_LOSS, DOPPLER_LOSS = 0.17, 3.3
USUAL_LOSS = 8.5  # with which the paper's patches serve; H1 and L1 have it at 110 Hz
PHASE_METRIC = 0.02  # square bins for a square radian of that difference in phase; fitted to false alarms
# For the plan, from benchmarks/coherence.py: look-ups for a bin of a row, for a signal and for an exact template.
BIN_WORK, SIGNAL_WORK, EXACT_WORK = 12.0, 500.0, 2.0  # all for each detector
# For a bin in one detector: of every block in the span, and of one with data. Then for a bin of a table's row.
CLOCK_BYTES, CELL_BYTES, TABLE_BYTES = 24, 12, 8 * PatchTable.layout.points_per_bin


def noise_spectrum(lag: np.ndarray) -> np.ndarray:
    """Of a table's noise along the frequency. Two samples `lag` blocks apart share two segments, one or none."""
    return np.asarray(np.where(lag < 1, 4 - 3 * lag, 2 - lag) / 3)


def correlations(offsets: np.ndarray, longest: float = 2.0) -> np.ndarray:
    """In a table's noise, at `offsets` in bins, from the lags up to the `longest`."""
    lag = longest * (np.arange(256) + 0.5) / 256
    return np.asarray(longest * (noise_spectrum(lag) * np.cos(np.pi * lag * offsets[:, None])).mean(axis=1))


def steady_outlook(coherence: float, exposure: Exposure) -> ExpectedSensitivity:
    squares = cubes = 0.0  # Σ tr C² and Σ tr C³ over the blocks, averaged over the sky
    for names, seconds in exposure.observing.items():
        c = sum(exposure.weights[name] * _covariances(name) for name in names.split())
        blocks = 2 * seconds * _usable_share(exposure) / coherence
        squares += blocks * float(np.einsum("nij,nji->", c, c)) / DIRECTIONS
        cubes += blocks * float(np.einsum("nij,njk,nki->", c, c, c)) / DIRECTIONS
    deviation, ratio = math.sqrt(6 * squares), coherence / exposure.stretch
    # Segments at the ends of a stretch are partly empty, and one that is longer than its stretch gains nothing.
    filled = 1 / (1 + 0.3 * ratio + 0.45 * ratio**2 / (1 + ratio))
    offsets = np.linspace(-9, 9, 901)
    return ExpectedSensitivity(
        noise=GaussianNoise(4 * deviation**6 / (40 * cubes) ** 2),
        extra_skew=1.0,
        mean_z_at_unit_depth=coherence * squares / deviation * math.sqrt(filled),
        variance_per_z=8 * cubes / squares / deviation,
        offsets=offsets,
        kept=np.sinc(offsets) ** 2,
        shared=correlations(offsets),
        count_per_z=COUNT_PER_Z,
        usual_mismatch=USUAL_MISMATCH,
    )


def form_of(coherence: float, exposure: Exposure, bins: range) -> TableSpec:
    frequency, detectors = bins.stop / exposure.tsft, len(exposure.n_sfts)
    baselines = [math.dist(site_of(x)[0], site_of(y)[0]) for x, y in combinations(exposure.n_sfts, 2)]
    phase = 2 * np.pi * frequency * max(baselines, default=0)  # between two detectors, for a radian on the sky
    loss = PHASE_LOSS * phase**2 + DOPPLER_LOSS * (ROTATION_SPEED * frequency * coherence) ** 2
    rows = sum(exposure.observing.values()) * (2 / coherence + 2 / exposure.stretch)
    width = len(bins) * coherence / exposure.tsft + 2 * PAD
    cells = detectors * (len(bins) + 2 * WING) * coherence / exposure.tsft  # in a block
    return TableSpec(
        layout=PatchTable.layout,
        # Rounded, so that the last digits of a root cannot change the bank.
        patch_side=round(min(1.0, math.sqrt(USUAL_LOSS / loss)), 4),
        sky_metric=TableSpec.sky_metric + PHASE_METRIC * phase**2,
        oversampling=OVERSAMPLING,
        rows=math.ceil(rows),
        table_work=BIN_WORK * detectors * width,
        signal_work=SIGNAL_WORK * detectors,
        exact_work=EXACT_WORK * detectors,
        extra_bytes=cells * (CLOCK_BYTES * 2 * exposure.span / coherence + CELL_BYTES * rows)
        + TABLE_BYTES * rows * width,
    )


def _usable_share(exposure: Exposure) -> float:
    """Tapered SFTs that do not overlap have lost their ends for good."""
    hop = 1 - exposure.overlap
    x = hop * (np.arange(64) + 0.5) / 64
    cover = sum(exposure.window(x + k * hop) ** 2 for k in range(math.ceil(1 / hop)))
    return float(np.mean(np.minimum(cover / LEAST_COVER, 1) ** 2))


@cache
def _covariances(detector: str) -> np.ndarray:
    """Of a and b, for directions that cover the sky evenly: [direction, 2, 2]."""
    index = np.arange(DIRECTIONS) + 0.5
    basis = polarisations(2 * np.pi * 0.6180339887 * index, 2 * index / DIRECTIONS - 1)
    a, b = antenna_patterns(basis, site_of(detector)[1][None, :, None])
    return np.moveaxis(AntennaMatrix.of(a, b, 1.0).dense, 2, 0)
