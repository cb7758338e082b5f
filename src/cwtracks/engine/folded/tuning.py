"""The settings of the folded engine that were tuned, or fitted to its results."""

from typing import NamedTuple

from cwtracks.bank.hyperboxes import SUBBAND_BINS
from cwtracks.engine.local_search import Round
from cwtracks.statistic.table import TableLayout


class Tuning(NamedTuple):
    """The settings of the engine that depend on how finely the table resolves frequency."""

    subband_bins: float  # the most bins in a subband
    keep: int  # the length of a box's toplist, whose grid templates start the local search
    rounds: tuple[Round, ...]
    # The local search finds peaks of the noise too, so for false alarms one grid template counts as this many trials.
    trials_per_point: float
    gap_per_step: float  # a signal's distance after the local search, in steps of the grid; from measured mismatches
    look_up_work: float  # the relative cost of a look-up in the local search, which a wider table slows
    near_look_ups: float  # the look-ups of a near search, for each row of the table
    # The rise of the rivals within a box was fitted to whole searches with this tuning, and so includes the band's.
    box_rise_includes_band: bool = False
    # The correlation between the z of a peak of the noise and that of its nearest grid template. It is fitted to false
    # alarms, in other regions than benchmarks/false_alarm.py draws.
    grid_correlation: float = 0.68
    coarse: bool = False  # The grid reads smoothed, clipped power, and the table's rows are merged.


# benchmarks/depth.py and engines.py set this tuning, and benchmarks/false_alarm.py checks each `trials_per_point`.
WHOLE_BINS = Tuning(
    subband_bins=SUBBAND_BINS,
    keep=32,
    rounds=(Round(seeds=6, trials=14, radius=0.32), Round(seeds=3, trials=20, radius=0.2)),
    trials_per_point=100,
    gap_per_step=0.29,
    look_up_work=1,
    near_look_ups=1500,
)
# benchmarks/coarse_pass.py checks this tuning. A longer toplist or local search buys no depth.
COARSE_PASS = WHOLE_BINS._replace(trials_per_point=60, coarse=True)
# benchmarks/coherence.py set this tuning. Where a table resolves fractions of a bin, a longer local search buys more
# depth than a finer grid would.
FRACTIONS_OF_BINS = Tuning(
    subband_bins=300,
    keep=96,
    rounds=(
        Round(seeds=32, trials=8, radius=0.38),
        Round(seeds=12, trials=12, radius=0.28),
        Round(seeds=4, trials=20, radius=0.18),
        Round(seeds=2, trials=24, radius=0.1),
    ),
    trials_per_point=145,
    gap_per_step=0.155,
    look_up_work=2.2,
    near_look_ups=7000,
    box_rise_includes_band=True,
)


def tuning_for(layout: TableLayout, coarse_pass: bool = False) -> Tuning:
    """Return the tuning that suits a table. Only one that is laid out like the paper's can have a `coarse_pass`."""
    if coarse_pass and layout == TableLayout():
        return COARSE_PASS
    return FRACTIONS_OF_BINS if layout.points_per_bin > 1 else WHOLE_BINS
