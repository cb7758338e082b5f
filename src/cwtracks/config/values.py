"""The kinds of value that keys of the config take."""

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
    """One value may stand for a list of one."""
    return value if np.iterable(value) and not isinstance(value, str | bytes) else [value]


def as_number(value: Any) -> Any:
    """YAML reads 1e8 as text."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _amplitude(level: float) -> float:
    if level < LOWEST_ASD**2:
        raise ValueError(f"{level:g} is too small to simulate. Give a level in 1/√Hz, such as 1e-23.")
    if level < LOWEST_ASD:
        raise ValueError(f"{level:g} is a PSD. Give its square root, {level**0.5:.3g}.")
    if level > HIGHEST_ASD:
        raise ValueError(f"{level:g} is too large to simulate. Give a level in 1/√Hz, such as 1e-23.")
    return level


def _column(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name or number, not {value!r}.")
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


def split_names(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError("names a detector twice. Remove the repeat.")
    return tuple(sorted(names))


def one_or_each(kind: Any, takes_list: bool = False) -> WrapValidator:
    """For `kind | dict[Detector, kind]`: checks only the form given, so that a mistake gives one error."""
    one, each = TypeAdapter(kind), TypeAdapter(dict[Detector, kind])

    def validate(value: Any, _: Any) -> Any:
        if isinstance(value, list | tuple) and not takes_list:
            first, second = [*value, "...", "..."][:2]
            raise ValueError(
                f"a list does not say which detector each entry is for. Give one value for all, or a mapping such "
                f"as {{H1: {str(first)[:60]}, L1: {str(second)[:60]}}}."
            )
        return (each if isinstance(value, Mapping) else one).validate_python(value)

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

TextEach = Annotated[Text | dict[Detector, Text], one_or_each(Text)]
TextsEach = Annotated[Texts | dict[Detector, Texts], one_or_each(Texts, takes_list=True)]
LevelEach = Annotated[Level | dict[Detector, Level], one_or_each(Level)]
ColumnEach = Annotated[Column | dict[Detector, Column], one_or_each(Column)]


def for_detector(value: T | dict[str, T], detector: str) -> T:
    """The value of a key that holds either one for all detectors or one for each."""
    return value[detector] if isinstance(value, dict) else value
