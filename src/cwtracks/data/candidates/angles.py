"""Positions on the sky as astronomers write them."""

import warnings
from contextlib import suppress

from cwtracks.errors import InputError


def radians(text: str, in_hours: bool, place: str) -> float:
    """Return in radians a right ascension `hh:mm:ss` if `in_hours` is set, or else a declination `dd:mm:ss`."""
    from astropy.coordinates import Latitude, Longitude

    # Astropy warns of 60 seconds, which programs write when they round.
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if ":" in text:  # A bare number is refused, because it could be in hours, degrees or radians.
            return float((Longitude(text, "hourangle") if in_hours else Latitude(text, "deg")).radian)
    raise InputError(f"{place} is {text[:60]!r}. Give it as {'hh' if in_hours else 'dd'}:mm:ss.")
