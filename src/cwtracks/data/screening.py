"""Leave out the SFTs that no working detector can have given: those that are too faint, and repeated ones.

An SFT has the weight 1 / Sn, so a few faint ones would outweigh all others. docs/data.md states the rules.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cwtracks.data.faint import BEST_ASD, DEAD, too_faint
from cwtracks.data.segments import segments_where
from cwtracks.data.sfts import REPEAT_BINS, PerSFT, SFTData, SFTs
from cwtracks.data.spectrogram import ROWS_AT_ONCE, raw_power
from cwtracks.errors import InputError

log = logging.getLogger(__name__)
TOO_FAINT, REPEATED = "too faint", "repeated"
HALF_THE_WEIGHT = "carry half of its weight"
COLUMNS = ("detector", "start", "end", "n_sfts", "sqrt_sn", "reason")
REMEDY = "Check the units and the channel, or leave the detector out. If the data are right, set data.keep_faint: true."

LEVEL_BINS = 512  # The median of so many bins gives an SFT's PSD to 6 %.
SAME = 1e-5  # the relative tolerance within which an SFT repeats another; it exceeds the rounding to single precision
LEAST_ASD = 1.5e-25  # per √Hz, below the design of Cosmic Explorer
MOST_ASD_RATIO = 1e6  # the largest plausible ratio between the ASDs of two detectors
# There is a warning if under FEW of a detector's SFTs carry half of its weight, and the detector has over LEAST_WEIGHT
# of the band's weight.
FEW, LEAST_WEIGHT = 0.25, 0.1


@dataclass(frozen=True)
class Screening:
    left_out: pd.DataFrame  # a row of COLUMNS for each stretch of SFTs that was left out
    uneven: str  # a warning if few of the remaining SFTs carry much of the weight, and otherwise empty


def screen(sfts: SFTs) -> tuple[SFTs, Screening]:
    """Return the SFTs that can be trusted, and a record of those that were left out."""
    psd, hertz = median_psd(sfts.data, sfts.tsft), (sfts.first_bin + sfts.data.shape[1] / 2) / sfts.tsft
    kept, stretches, kept_psd = np.ones(len(psd), bool), [], {}
    for k, name in enumerate(sfts.detectors):
        rows = np.flatnonzero(sfts.detector == k)
        for reason, mask in faults(psd[rows], sfts.start[rows], sfts.data[rows, :REPEAT_BINS]).items():
            kept[rows[mask]] = False
            # Each unbroken run of SFTs that are left out becomes one row of COLUMNS.
            for part in (rows[first:stop] for first, stop in segments_where(mask)):
                start, end = sfts.start[part[0]], sfts.start[part[-1]] + sfts.tsft
                stretches.append((name, start, end, len(part), math.sqrt(np.median(psd[part])), reason))
        kept_psd[name] = psd[rows[kept[rows]]]
    require_plausible(kept_psd, hertz)
    screening = Screening(pd.DataFrame(sorted(stretches), columns=list(COLUMNS)), uneven_weights(kept_psd))
    _warn(screening, hertz)
    if not kept.all():
        sfts = replace(sfts, data=sfts.data[kept], start=sfts.start[kept], detector=sfts.detector[kept])
    return sfts, screening


def median_psd(data: SFTData, tsft: float) -> PerSFT:
    """Return each SFT's one-sided PSD from its median power, which in Gaussian noise is ln 2 times the mean."""
    # About LEVEL_BINS evenly spaced bins are enough, and the SFTs are taken in batches to bound the memory.
    parts = np.array_split(data[:, :: max(data.shape[1] // LEVEL_BINS, 1)], len(data) // ROWS_AT_ONCE + 1)
    return np.concatenate([np.median(raw_power(part), axis=1) for part in parts]) * 2 / (tsft * math.log(2))


def faults(psd: PerSFT, start: PerSFT, bins: SFTData) -> dict[str, np.ndarray]:
    """Return, for each reason to leave SFTs out, a mask of one detector's SFTs. `bins` has REPEAT_BINS of each."""
    faint, repeated = np.zeros(len(psd), bool), _repeated(bins)
    if not repeated.all():
        faint[~repeated] = too_faint(psd[~repeated], start[~repeated])
    return {TOO_FAINT: faint, REPEATED: repeated}


def is_sound(masks: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return a mask of the SFTs that are in none of the masks from `faults`."""
    return ~np.any(list(masks.values()), axis=0)


def _repeated(bins: np.ndarray) -> np.ndarray:
    """Return a mask of the SFTs that are a positive multiple of another.

    All copies are marked, since there is no telling which is the original.
    """
    # Sorting by the pattern of signs brings copies together. A loud line can also give two SFTs the same signs, so the
    # values of each such pair are compared too.
    signs = np.packbits(np.hstack([bins.real > 0, bins.imag > 0]), axis=1)
    order = np.lexsort(signs.T)
    alike = np.flatnonzero((signs[order[1:]] == signs[order[:-1]]).all(axis=1))
    repeated = np.zeros(len(bins), bool)
    for pair in np.column_stack([order[alike], order[alike + 1]]):
        a, b = bins[pair].astype(complex)
        # This tests a / |a| = b / |b| without dividing.
        if a.any() and np.allclose(a * np.linalg.norm(b), b * np.linalg.norm(a), rtol=SAME, atol=0):
            repeated[pair] = True
    return repeated


def require_plausible(psd: Mapping[str, np.ndarray], hertz: float) -> None:
    """Refuse a detector that has no sound SFTs, or whose noise level no real detector can have.

    `psd` holds the PSDs of each detector's sound SFTs, and `hertz` is their frequency, for the message.
    """
    if empty := [name for name, own in psd.items() if not len(own)]:
        raise InputError(f"data: every SFT of {empty[0]} is too faint or repeats another at {hertz:.1f} Hz. {REMEDY}")
    asd = {name: math.sqrt(np.median(own)) for name, own in psd.items()}
    lowest, highest = min(asd, key=asd.__getitem__), max(asd, key=asd.__getitem__)
    # A detector that beats BEST_ASD is not believed if another one does not, and is over DEAD times noisier in PSD.
    too_good = asd[lowest] < BEST_ASD < asd[highest] and DEAD * asd[lowest] ** 2 < asd[highest] ** 2
    if too_good or asd[lowest] < LEAST_ASD:
        name, cause = lowest, "less than any detector has reached"
    elif asd[highest] > MOST_ASD_RATIO * asd[lowest]:
        name, cause = highest, f"against {asd[lowest]:.2g} in {lowest}"
    else:
        return
    raise InputError(f"data: the noise of {name} at {hertz:.1f} Hz is {asd[name]:.2g} per √Hz, {cause}. {REMEDY}")


def uneven_weights(psd: Mapping[str, np.ndarray]) -> str:
    """Return a warning if few of a detector's SFTs carry half of its weight, and otherwise an empty string.

    Each detector is taken alone, since it is no fault if one is better than another.
    """
    # The weights 1 / Sn are added up from the heaviest SFT down, so the last sum is the detector's whole weight.
    running_sums = {name: np.cumsum(1 / np.sort(own)) for name, own in psd.items()}
    total, warnings = sum(sums[-1] for sums in running_sums.values()), []
    for name, sums in running_sums.items():
        share = (np.searchsorted(sums, sums[-1] / 2) + 1) / len(sums)  # of the SFTs, to reach half of that weight
        if share < FEW and sums[-1] > LEAST_WEIGHT * total:
            warnings.append(f"{100 * share:.2g} % of the SFTs of {name} {HALF_THE_WEIGHT}")
    return " and ".join(warnings)


def _warn(screening: Screening, hertz: float) -> None:
    """Log what was left out of each detector for each reason, and any warning of uneven weights."""
    for (name, reason), rows in screening.left_out.groupby(["detector", "reason"]):
        longest = rows.loc[rows["n_sfts"].idxmax()]
        log.warning(
            "Left out %d SFTs of %s as %s at %.1f Hz. The longest stretch is from GPS %.0f to %.0f, at %.2g per √Hz.",
            *(rows["n_sfts"].sum(), name, reason, hertz, longest["start"], longest["end"], longest["sqrt_sn"]),
        )
    if screening.uneven:
        log.warning("At %.1f Hz, %s. Check their calibration.", hertz, screening.uneven)
