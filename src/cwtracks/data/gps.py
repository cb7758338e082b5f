"""GPS times, from numbers and from UTC dates."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from cwtracks.errors import InputError
from cwtracks.units import DAY


class GPSInterval(NamedTuple):
    start: float
    end: float


EPHEMERIS = GPSInterval(630720013, 1893031213)  # the times that LALSuite's ephemeris files cover
GPS_EPOCH = datetime(1980, 1, 6)
GPS_EPOCH_MJD = 44244
TT_MINUS_GPS = Decimal("51.184")  # seconds by which Terrestrial Time is ahead of GPS time
GIVE_A_TIME = "Give GPS seconds or a UTC date such as 2019-04-01T15:00:00."


def to_gps(value: object) -> float:
    """Return a time in GPS seconds. A number is taken as GPS seconds, and a date as UTC unless it names a zone."""
    if isinstance(value, str):
        try:
            # LALSuite's files may mark a number as GPS seconds or as a modified Julian date in TT.
            if value.endswith("MJD"):
                return float((Decimal(value.removesuffix("MJD")) - GPS_EPOCH_MJD) * DAY - TT_MINUS_GPS)
            return float(value.removesuffix("GPS"))
        except (ValueError, ArithmeticError):
            value = _parse_date(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, date):
        raise InputError(f"{value!r} is not a time. {GIVE_A_TIME}")
    moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    if not GPS_EPOCH <= moment < datetime(2048, 1, 1):
        raise InputError(f"{moment} is outside the years 1980 to 2047, which LALSuite's GPS times cover.")
    import lal

    return float(lal.UTCToGPS(moment.timetuple())) + moment.microsecond / 1e6


def _parse_date(text: str) -> datetime:
    """Return a date that begins with its year, with or without a time of day. Any other text is refused."""
    text = text.strip()
    # In ISO form a final UTC is +00:00, but only a time of day can have a zone. After a bare date it is dropped.
    iso = re.sub(r"\s*(UTC|GMT|Z)$", "+00:00" if ":" in text else "", text.upper())
    # This turns 2019/4/1 and 2019.4.1 into 2019-04-01.
    iso = re.sub(r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)", lambda m: f"{m[1]}-{m[2]:0>2}-{m[3]:0>2}", iso)
    try:
        return datetime.fromisoformat(iso)
    except ValueError:
        unclear = re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text)
        cause = "does not say which is the day and which the month" if unclear else "is not a time"
        raise InputError(f"{text!r} {cause}. {GIVE_A_TIME}") from None


def to_utc(gps: float) -> datetime:
    """Return the UTC date of a GPS time, to the whole second."""
    import lal

    return GPS_EPOCH + timedelta(seconds=int(gps) - lal.GPSLeapSeconds(int(gps)))


def check_ephemeris(start: float, end: float, source: str) -> None:
    """Refuse GPS times that the ephemeris does not cover. `source` names the data in the message."""
    if start < EPHEMERIS.start or end > EPHEMERIS.end:
        raise InputError(
            f"{source}: the data reach from GPS {start:.0f} to {end:.0f}, but the ephemeris covers only "
            f"{EPHEMERIS.start} to {EPHEMERIS.end} (2000 to 2039). Check that the times are GPS seconds."
        )
