"""Reading frame files through LALFrame. The choice of channels and GWOSC's flags also serve the HDF5 formats."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cwtracks.arrays import Bool, Shaped
from cwtracks.data.quiet import quiet_lal
from cwtracks.errors import InputError

CHANNEL_KEY = "data.strain.channel (for inspect, --channel)"
# GWOSC's frames carry the masks of its HDF5 files, but not the names of their bits.
MASKS = {
    "DQMASK": ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"),
    "INJMASK": tuple(f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")),
}
O4_FLAGS = ("STOCH_CAT1", "CW_CAT1")  # From O4 on, DQMASK has these further bits.
AFTER_O3 = 1_300_000_000  # a GPS time between the observing runs O3 and O4

Flags: TypeAlias = dict[str, Bool[np.ndarray, " _second"]]  # whether each flag is on in each second


def split_bits(mask: Shaped[np.ndarray, " second"], names: Sequence[str]) -> Flags:
    """Return the flags in a mask whose bits have these `names`, from the lowest up. A NaN has all flags off."""
    bits = np.nan_to_num(mask).astype(np.int64)
    return {name: (bits >> bit) & 1 == 1 for bit, name in enumerate(names)}


def mask_channels(names: Sequence[str], detector: str) -> list[str]:
    """Return those of the channels `names` that are one of this detector's MASKS."""
    return [name for name in names if name.startswith(detector) and name.endswith(tuple(MASKS))]


def gwosc_flags(masks: Mapping[str, Shaped[np.ndarray, " _second"]], start: float) -> Flags:
    """Return the flags in the `masks`, which are given by channel and begin at GPS `start`."""
    flags: Flags = {}
    for channel, mask in masks.items():
        names = next(bits for end, bits in MASKS.items() if channel.endswith(end))
        # Data from before O4 do not get these flags, because their unused bits would read as flags that are off.
        # A mask that does use a higher bit gets them whatever its date.
        if channel.endswith("DQMASK") and (start > AFTER_O3 or (mask >= 2 ** len(names)).any()):
            names += O4_FLAGS
        flags |= split_bits(mask, names)
    return flags


def describe(path: Path, wanted: Sequence[str]) -> list[dict[str, Any]]:
    """Return the detector, the times, the rate and the flags of each strain channel in each frame of the file."""
    import lalframe

    found = []
    with quiet_lal():
        names = _channels(path)
        file = lalframe.FrFileOpenURL(str(path.absolute()))
        for channel in choose_channels(names, wanted):
            detector = channel.partition(":")[0]
            for frame in range(lalframe.FrFileQueryNFrame(file)):
                series = _read(file, channel, frame, "Metadata")
                start, duration = float(series.epoch), lalframe.FrFileQueryDt(file, frame)
                masks = {name: _read(file, name, frame).data.data for name in mask_channels(names, detector)}
                times = {"start": start, "duration": duration, "rate": 1 / series.deltaT}
                flags = gwosc_flags(masks, start)
                found.append({"detector": detector, **times, "flags": flags, "channel": channel, "frame": frame})
    return found


# A frame can only be read whole, and neighbouring SFTs come from the same one or two.
@lru_cache(maxsize=2)
def read_channel(version: str, path: str, channel: str, frame: int) -> Shaped[np.ndarray, " sample"]:
    """Return a channel's samples in one frame. `version` is only a key for the cache, and changes with the file."""
    import lalframe

    with quiet_lal():
        return np.asarray(_read(lalframe.FrFileOpenURL(str(Path(path).absolute())), channel, frame).data.data)


def _read(file: Any, channel: str, frame: int, suffix: str = "") -> Any:
    """Return a channel in one frame as a LAL time series. With the `suffix` "Metadata", its samples are not read."""
    import lal
    import lalframe

    kinds = {lal.D_TYPE_CODE: "REAL8", lal.S_TYPE_CODE: "REAL4", lal.I4_TYPE_CODE: "INT4", lal.U4_TYPE_CODE: "UINT4"}
    kind = kinds.get(lalframe.FrFileQueryChanType(file, channel, frame))
    if kind is None:
        raise InputError(f"{channel} is not a series of real numbers. Name the strain in {CHANNEL_KEY}.")
    # LALFrame has a reader for each type of sample, such as FrFileReadREAL8TimeSeries.
    return getattr(lalframe, f"FrFileRead{kind}TimeSeries{suffix}")(file, channel, frame)


def _channels(path: Path) -> list[str]:
    """Return the names of all channels in the file's table of contents."""
    import lalframe

    file = lalframe.FrameUFrFileOpen(str(path.absolute()), "r")
    contents = lalframe.FrameUFrTOCRead(file) if file else None
    if not contents:
        raise OSError  # The caller reports the file as damaged.
    # Processed, raw (ADC) and simulated channels are listed apart. For each kind, one function of LALFrame counts the
    # channels and another names them.
    return [
        getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, index)
        for kind in ("Proc", "Adc", "Sim")
        for index in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
    ]


def choose_channels(names: list[str], wanted: Sequence[str]) -> list[str]:
    """Return the `wanted` names, or by default those that contain STRAIN. No detector may have more than one."""
    chosen = [name for name in names if (name in wanted if wanted else "STRAIN" in name.upper())]
    # A channel's name begins with its detector, as in H1:STRAIN.
    if not chosen or len({name.partition(":")[0] for name in chosen}) < len(chosen):
        missing = f"no {' or '.join(wanted) or 'strain'} channel"
        cause = "several strain channels for one detector" if chosen else missing
        choices = ", ".join((chosen or names)[:12])
        raise InputError(f"has {cause}. Name one for each detector in {CHANNEL_KEY}, from {choices}.")
    return chosen
