"""Frame files, through LALFrame."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cwtracks.data.quiet import quiet_lal
from cwtracks.errors import InputError

CHANNEL_KEY = "data.strain.channel (for inspect, --channel)"
# GWOSC's frames carry the masks of its HDF5 files, but not the names of their bits.
MASKS = {
    "DQMASK": ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"),
    "INJMASK": tuple(f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")),
}
O4_FLAGS = ("STOCH_CAT1", "CW_CAT1")  # the next bits of DQMASK
AFTER_O3 = 1_300_000_000  # GPS


def split_bits(mask: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """From a mask with one value a second, whether each flag is on in each second."""
    bits = np.nan_to_num(mask).astype(np.int64)
    return {name: (bits >> bit) & 1 == 1 for bit, name in enumerate(names)}


def mask_channels(names: Sequence[str], detector: str) -> list[str]:
    return [name for name in names if name.startswith(detector) and name.endswith(tuple(MASKS))]


def gwosc_flags(masks: Mapping[str, np.ndarray], start: float) -> dict[str, np.ndarray]:
    """The flags in the values of `mask_channels` from GPS `start` on."""
    flags: dict[str, np.ndarray] = {}
    for channel, mask in masks.items():
        names = next(bits for end, bits in MASKS.items() if channel.endswith(end))
        # Earlier data lack these flags, which is not the same as failing them.
        if channel.endswith("DQMASK") and (start > AFTER_O3 or (mask >= 2 ** len(names)).any()):
            names += O4_FLAGS
        flags |= split_bits(mask, names)
    return flags


def describe(path: Path, wanted: Sequence[str]) -> list[dict[str, Any]]:
    """Each strain channel of each frame."""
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
                times, flags = (
                    {"start": start, "duration": duration, "rate": 1 / series.deltaT},
                    gwosc_flags(masks, start),
                )
                found.append({"detector": detector, **times, "flags": flags, "channel": channel, "frame": frame})
    return found


# A frame can only be read whole, and neighbouring SFTs come from the same one or two.
@lru_cache(maxsize=2)
def read_channel(version: str, path: str, channel: str, frame: int) -> np.ndarray:
    """`version` keeps a file that has changed from being served from memory."""
    import lalframe

    with quiet_lal():
        return np.asarray(_read(lalframe.FrFileOpenURL(str(Path(path).absolute())), channel, frame).data.data)


def _read(file: Any, channel: str, frame: int, suffix: str = "") -> Any:
    import lal
    import lalframe

    kinds = {
        lal.D_TYPE_CODE: "REAL8",
        lal.S_TYPE_CODE: "REAL4",
        lal.I4_TYPE_CODE: "INT4",
        lal.U4_TYPE_CODE: "UINT4",
    }
    kind = kinds.get(lalframe.FrFileQueryChanType(file, channel, frame))
    if kind is None:
        raise InputError(f"{channel} is not a series of real numbers. Name the strain in {CHANNEL_KEY}.")
    return getattr(lalframe, f"FrFileRead{kind}TimeSeries{suffix}")(file, channel, frame)


def _channels(path: Path) -> list[str]:
    import lalframe

    file = lalframe.FrameUFrFileOpen(str(path.absolute()), "r")
    contents = lalframe.FrameUFrTOCRead(file) if file else None
    if not contents:
        raise OSError
    return [
        getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, index)
        for kind in ("Proc", "Adc", "Sim")
        for index in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
    ]


def choose_channels(names: list[str], wanted: Sequence[str]) -> list[str]:
    chosen = [name for name in names if (name in wanted if wanted else "STRAIN" in name.upper())]
    if not chosen or len({name.partition(":")[0] for name in chosen}) < len(chosen):
        cause = (
            "several strain channels for one detector" if chosen else f"no {' or '.join(wanted) or 'strain'} channel"
        )
        raise InputError(
            f"has {cause}. Name one for each detector in {CHANNEL_KEY}, from {', '.join((chosen or names)[:12])}."
        )
    return chosen
