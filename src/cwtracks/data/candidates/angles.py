"""Positions on the sky as astronomers write them."""

import warnings
from contextlib import suppress

from cwtracks.errors import InputError


def radians(text: str, in_hours: bool, place: str) -> float:
    """From `hh:mm:ss` for a right ascension, or from `dd:mm:ss` for a declination."""
    from astropy.coordinates import Latitude, Longitude

    # Astropy warns of 60 seconds, which programs write when they round.
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if ":" in text:  # a bare number could as well be in degrees or radians
            return float((Longitude(text, "hourangle") if in_hours else Latitude(text, "deg")).radian)
    raise InputError(f"{place} is {text[:60]!r}. Give it as {'hh' if in_hours else 'dd'}:mm:ss.")
