"""Refuse a band whose tables the kernels could not index, before any job starts. Each call checks its own too."""

import math

from cwtracks.errors import InputError
from cwtracks.kernels.calls import MOST_VALUES
from cwtracks.kernels.device import sized_for
from cwtracks.kernels.loops import COLUMNS, ROW_BLOCK, STRIPE_BLOCKS, stripes_of
from cwtracks.planning.band import Band
from cwtracks.statistic.signal import STRIP, signals_at_once
from cwtracks.statistic.table import PAD, STRIP_BINS

# The plan does not know the card, so it allows for as many injections at once as this much memory would hold.
LARGEST_GPU_BYTES = 200 * 10**9


def require_indexable(band: Band) -> None:
    if (values := table_values(band)) > MOST_VALUES:
        raise InputError(
            f"bands.width: the band at {band.name} Hz needs a table of {values:,} values, more than the "
            f"{MOST_VALUES:,} that a search can index. Narrow the bands or the model's ranges."
        )


def table_values(band: Band) -> int:
    """Return a bound on the number of values in the band's largest table, with or without injections."""
    layout, run, rows = band.table_spec.layout, band.region.model.run, band.n_rows
    if layout.per_patch:  # The detectors share the rows of such a table, which are half a coherence apart.
        rows = min(rows, math.ceil(2 * run.duration / run.t_coh) + 1)
    with sized_for(LARGEST_GPU_BYTES):
        signals = signals_at_once(rows)
    rows = math.prod(stripes_of(rows + STRIPE_BLOCKS * ROW_BLOCK))  # A statistic may pad them by up to a stripe.
    # The bins are padded at both ends, and rounded up to a multiple of COLUMNS.
    bins = math.ceil(len(band.sft_bins) * run.t_coh / band.data_summary.tsft) + 2 * PAD + COLUMNS
    # The injections' strips make a table of their own if that is per patch, and are otherwise appended to the bins.
    bins = max(bins, signals * STRIP_BINS) if layout.per_patch else bins + signals * STRIP
    return (1 + layout.has_count) * rows * layout.points_per_bin * bins
