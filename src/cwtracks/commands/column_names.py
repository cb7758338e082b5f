"""The names and units under which users' tables describe a track: ours, LALSuite's and PyFstat's."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cwtracks.data.text.cells import split_unit
from cwtracks.units import DAY

# In lower case, without the marks between words.
ALIASES = {
    "f0": "f0 freq frequency f0dot",
    "f1": "f1 f1dot fdot freqdot spindown",
    "f2": "f2 f2dot fddot",
    "alpha": "alpha ra rightascension",
    "delta": "delta dec declination",
    "ref_time": "reftime tref referencetime pepoch",
    "asini": "asini orbitasini",
    "period": "period orbitperiod orbitalperiod porb",
    "tasc": "tasc orbittasc",
    "tp": "tp orbittp",
    "ecc": "ecc orbitecc eccentricity",
    "argp": "argp orbitargp",
}
QUANTITIES = {alias: quantity for quantity, aliases in ALIASES.items() for alias in aliases.split()}
TIMES = ("ref_time", "tasc", "tp")
# Catalogues give these in degrees or hours as often as in radians.
NO_USUAL_UNIT = ("ra", "rightascension", "dec", "declination")
# Higher spin-downs, glitches, transients, and the coordinates of pulsar timing and of the bank.
UNFOLLOWED = re.compile(
    r"f[3-9](dot)?|deltaf[01]\d?|transient(windowtype|starttime|tstart|tau|taudays|duration)"
    r"|raj|decj|a1|pb|sindelta|omega"
)

DEGREES = dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
ANGLE = DEGREES | dict.fromkeys(("rad", "radian", "radians"), 1.0)
SECONDS = dict.fromkeys(("s", "sec", "seconds"), 1.0)
UNITS = {
    "f0": {"hz": 1.0},
    "f1": dict.fromkeys(("hzs", "hzs1", "hzpers", "hzsec"), 1.0),
    "f2": {"hzs2": 1.0},
    "alpha": ANGLE,
    "delta": ANGLE,
    "argp": ANGLE,
    "asini": SECONDS | dict.fromkeys(("ls", "lts", "lightseconds"), 1.0),
    "period": SECONDS | dict.fromkeys(("d", "day", "days"), float(DAY)) | dict.fromkeys(("h", "hours"), 3600.0),
    "ecc": dict.fromkeys(("1", "none", "dimensionless"), 1.0),
} | dict.fromkeys(TIMES, SECONDS | dict.fromkeys(("gps", "gpss", "gpsseconds", "utc"), 1.0))
# What counts as a unit at the end of a name, as in period_days. Any other ending, as in f0_low, makes another column.
ENDINGS = {*ANGLE, *UNITS["f0"], *UNITS["f1"], *UNITS["f2"], *UNITS["asini"], *UNITS["period"], *UNITS["tp"]}
ENDINGS |= {"mhz", "khz", "nhzs", "mjd", "yr"}


@dataclass(frozen=True)
class Meaning:
    quantity: str
    unit: str  # as the heading gives it, if it does
    needs_unit: bool = False

    @property
    def scale(self) -> float | None:
        """The factor to the model's unit, where that is known."""
        if not _key(self.unit):
            return None if self.needs_unit else 1.0
        return UNITS.get(self.quantity, {}).get(_key(self.unit))


def meaning_of(heading: object, own: Sequence[str]) -> Meaning | None:
    """What a column says of the track, if anything. `own` are the model's columns, which come before any alias."""
    if heading in own:
        return Meaning(str(heading), "")
    name, unit = split_unit(str(heading).strip())
    quantities = QUANTITIES | {_key(column): column for column in own}
    words = re.split(r"[\s_/]+", name)
    for count in range(len(words), 0, -1):
        key, ending = _key("".join(words[:count])), " ".join(words[count:])
        if (key in quantities or UNFOLLOWED.fullmatch(key)) and (not ending or _key(ending) in ENDINGS):
            return Meaning(quantities.get(key, key), unit or ending, key in NO_USUAL_UNIT and key not in own)
    return None


def _key(text: str) -> str:
    return re.sub(r"[^\w°]|_", "", text.lower().replace("²", "2").replace("¹", "1"))
