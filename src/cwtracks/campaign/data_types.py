"""The kinds of value that keys of the `data:` section take."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WrapValidator

from cwtracks.data.gps import to_gps
from cwtracks.data.names import parse_detector, parse_window

T = TypeVar("T")


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | PurePath) else value


def _split_names(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError("names a detector twice. Remove the repeat.")
    return tuple(sorted(names))


def one_or_each(kind: Any) -> WrapValidator:
    """For `kind | dict[Detector, kind]`: checks only the form given, so that a mistake gives one error."""
    one, each = TypeAdapter(kind), TypeAdapter(dict[Detector, kind])
    return WrapValidator(lambda value, _: (each if isinstance(value, Mapping) else one).validate_python(value))


GPSTime = Annotated[float, BeforeValidator(to_gps), Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Detector = Annotated[str, AfterValidator(parse_detector)]
Detectors = Annotated[
    tuple[Detector, ...], BeforeValidator(_split_names), AfterValidator(_distinct), Field(min_length=1)
]
Names = Annotated[tuple[Annotated[str, AfterValidator(str.upper)], ...], BeforeValidator(_split_names)]
WindowName = Annotated[str, AfterValidator(lambda text: str(parse_window(text)))]
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, PurePath) else value)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_as_list), Field(min_length=1)]

TextEach = Annotated[Text | dict[Detector, Text], one_or_each(Text)]
TextsEach = Annotated[Texts | dict[Detector, Texts], one_or_each(Texts)]
PositiveEach = Annotated[Positive | dict[Detector, Positive], one_or_each(Positive)]


def for_detector(value: T | dict[str, T], detector: str) -> T:
    """The value of a key that holds either one for all detectors or one for each."""
    return value[detector] if isinstance(value, dict) else value
