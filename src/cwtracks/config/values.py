"""The kinds of value that keys of the config take.

A type whose name ends in `Each` takes either one value for all detectors, or a mapping with a value for each.
"""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WrapValidator

from cwtracks.data.gps import to_gps
from cwtracks.data.names import parse_detector, parse_window
from cwtracks.data.text.asd import HIGHEST_ASD, LOWEST_ASD

T = TypeVar("T")


def as_list(value: Any) -> Any:
    """Wrap a single value in a list, so that users may leave out the brackets."""
    return value if np.iterable(value) and not isinstance(value, str | bytes) else [value]


def as_number(value: Any) -> Any:
    """Convert text to a number where that is possible, because YAML reads 1e8 as text."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _amplitude(level: float) -> float:
    """Return a noise level in 1/√Hz unchanged, unless it is a PSD or lies beyond what can be simulated."""
    # A level below the lowest ASD is taken for a PSD, provided that its square root would be high enough.
    if level < LOWEST_ASD**2:
        raise ValueError(f"{level:g} is too small to simulate. Give a level in 1/√Hz, such as 1e-23.")
    if level < LOWEST_ASD:
        raise ValueError(f"{level:g} is a PSD. Give its square root, {level**0.5:.3g}.")
    if level > HIGHEST_ASD:
        raise ValueError(f"{level:g} is too large to simulate. Give a level in 1/√Hz, such as 1e-23.")
    return level


def _column(value: Any) -> Any:
    """Return a column's name as text, or its number as an integer even if it was written in quotes."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name or number, not {value!r}.")
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


def split_names(value: Any) -> Any:
    """Split text such as "H1, L1" or "H1 L1" into a list of names. Leave any other value as it is."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the detectors' names in sorted order, and refuse a repeated one."""
    if len(set(names)) < len(names):
        raise ValueError("names a detector twice. Remove the repeat.")
    return tuple(sorted(names))


def one_or_each(kind: Any, takes_list: bool = False) -> WrapValidator:
    """Return a validator for `kind | dict[Detector, kind]`. `takes_list` says that `kind` is itself a list.

    A noise level, for example, may be `1e-23` or `{H1: 1e-23, L1: 2e-23}`. The validator checks only the form that the
    user gave. It never calls pydantic's own check of the union, which would report an error for each of the two forms.
    """
    single, per_detector = TypeAdapter(kind), TypeAdapter(dict[Detector, kind])

    def validate(value: Any, _pydantic_check: Any) -> Any:
        if isinstance(value, list | tuple) and not takes_list:
            first, second = [*value, "...", "..."][:2]  # The example in the message uses the user's own entries.
            raise ValueError(
                f"a list does not say which detector each entry is for. Give one value for all, or a mapping such "
                f"as {{H1: {str(first)[:60]}, L1: {str(second)[:60]}}}."
            )
        return (per_detector if isinstance(value, Mapping) else single).validate_python(value)

    return WrapValidator(validate)


GPSTime = Annotated[float, BeforeValidator(to_gps), Field(allow_inf_nan=False)]
Positive = Annotated[float, BeforeValidator(as_number), Field(gt=0, allow_inf_nan=False)]
Level = Annotated[Positive, AfterValidator(_amplitude)]
Column = Annotated[int | str, BeforeValidator(_column)]
Detector = Annotated[str, AfterValidator(parse_detector)]
Detectors = Annotated[
    tuple[Detector, ...], BeforeValidator(split_names), AfterValidator(_distinct), Field(min_length=1)
]
Names = Annotated[tuple[Annotated[str, AfterValidator(str.upper)], ...], BeforeValidator(split_names)]
WindowName = Annotated[str, AfterValidator(lambda text: str(parse_window(text)))]
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, PurePath) else value)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list), Field(min_length=1)]

# Here the union serves the type checker and the JSON schema, while `one_or_each` does the checking.
TextEach = Annotated[Text | dict[Detector, Text], one_or_each(Text)]
TextsEach = Annotated[Texts | dict[Detector, Texts], one_or_each(Texts, takes_list=True)]
LevelEach = Annotated[Level | dict[Detector, Level], one_or_each(Level)]
ColumnEach = Annotated[Column | dict[Detector, Column], one_or_each(Column)]


def for_detector(value: T | dict[str, T], detector: str) -> T:
    """Return one detector's value of a key that holds either one for all detectors or one for each."""
    return value[detector] if isinstance(value, dict) else value


def of_all_detectors(value: tuple[str, ...] | dict[str, tuple[str, ...]] | None) -> list[str]:
    """Return every entry of a key that holds either one list for all detectors or a list for each."""
    return [entry for entries in value.values() for entry in entries] if isinstance(value, dict) else list(value or ())
