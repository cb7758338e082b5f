"""The base of every section of the config, and the wording of its errors."""

import difflib
from collections.abc import Sequence
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from cwtracks.config.values import as_number
from cwtracks.errors import InputError
from cwtracks.units import DAY, SHORTEST_PERIOD

UNITS = {"days": float(DAY), "seconds": 1.0}  # the seconds in the unit that the ending of a key names
# An orbital period may also be given without an ending, and is then in seconds.
PERIODS = {"period": 1.0} | {f"period_{ending}": unit for ending, unit in UNITS.items()}
# For these types of pydantic's errors, the words on the right replace its own, which speak of Python's types.
EXPECTED = dict.fromkeys(("model_type", "dict_type"), "expected lines of `key: value`")
EXPECTED |= dict.fromkeys(("tuple_type", "list_type"), "expected a list, as in [a, b]")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        """Return the values under their standard keys, and refuse a key that is unknown or given twice.

        Keys may be in any letter case, a time may be in days or in seconds, and a section may be left empty.
        """
        if not isinstance(values, dict):
            # YAML reads an empty section as None. Anything else is left for pydantic to accept or refuse.
            return {} if values is None else values
        known = [field.alias or name for name, field in cls.model_fields.items()]
        # Under each standard key, `tidy` collects the value, and `spelling` the key as the user gave it.
        others, tidy, spelling = other_units(known), dict[str, Any](), dict[str, str]()
        for key, value in values.items():
            name = spelt = str(key).strip().lower()
            if name in others:
                name, given_unit, standard_unit = others[spelt]
                value = _converted(spelt, value, given_unit, standard_unit)
            if name not in known and name not in cls.model_fields:
                raise ValueError(f"`{key}` is not a key here. {suggest(name, [*known, *others])}")
            if name in tidy:
                also = "" if spelling[name] == spelt else f", as `{spelling[name]}` and as `{spelt}`"
                raise ValueError(f"`{name}` is given twice{also}. Keep one.")
            tidy[name], spelling[name] = value, spelt
        return tidy

    @classmethod
    def parse(cls, values: Any, *where: str) -> Self:
        """Return the section made from `values`, or raise an InputError that names the faulty key.

        `where` is the section's own path in the config, such as "model". It serves only to name that key in full.
        """
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_first_problem(error, where)) from None


def other_units(known: list[str]) -> dict[str, tuple[str, float, float]]:
    """Return the other keys by which a time among the `known` keys may be given, in another unit.

    Each maps to the known key, the seconds in its own unit, and the seconds in the known key's unit. For example,
    `duration_seconds` maps to ("duration_days", 1, 86400).
    """
    found: dict[str, tuple[str, float, float]] = {}
    for name in known:
        stem, _, ending = name.rpartition("_")
        # `units` has every key for this time, `name` among them, with the seconds in its unit. Other keys have none.
        units = {f"{stem}_{word}": seconds for word, seconds in UNITS.items()} if ending in UNITS else {}
        units = PERIODS if name in PERIODS else units
        found |= {other: (name, unit, units[name]) for other, unit in units.items() if other not in known}
    return found


def _converted(key: str, value: Any, unit: float, wanted: float) -> Any:
    """Return a time, or a list of times, converted from units of `unit` seconds to units of `wanted` seconds."""
    if isinstance(value, list | tuple):
        return [_converted(key, each, unit, wanted) for each in value]
    if value is None:
        return None
    number = as_number(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError(f"`{key}` takes numbers of {'days' if unit == DAY else 'seconds'}, not {str(value)[:60]!r}.")
    # A period that no orbit can have was most likely meant in days.
    if key in PERIODS and number * unit < SHORTEST_PERIOD:
        remedy = "Give a longer period." if unit == DAY else "For days, write `period_days`."
        raise ValueError(f"`{key}` is in {'days' if unit == DAY else 'seconds'}, and no orbit takes {value}. {remedy}")
    return number * unit / wanted


def suggest(word: str, known: Sequence[str]) -> str:
    """Return a sentence that proposes the known word nearest to a misspelt one, or else lists them all."""
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Use one of: {', '.join(known)}."


def _first_problem(error: ValidationError, where: tuple[str, ...]) -> str:
    """Return pydantic's first error as a sentence for users, which begins with the key's path, as `search.engine`."""
    problem = error.errors()[0]
    # Pydantic's path also names the members of unions, such as `tuple[...]` or `int`. Those are no keys, so drop them.
    path = [str(part) for part in (*where, *problem["loc"]) if not any(mark in str(part) for mark in "[-")]
    key = ".".join(part for part in path if part not in ("int", "float", "str"))
    # A path that ends in an index means that a list is too short, and not that a key is missing.
    if problem["type"] == "missing" and not isinstance(problem["loc"][-1], int):
        return f"{key} is missing. Add it."
    if problem["type"] == "value_error":  # One of our own validators raised it, in words meant for users.
        cause = str(problem["ctx"]["error"])
    else:
        expected = EXPECTED.get(problem["type"], problem["msg"].replace("Input should", "it should"))
        cause = f"{expected}, not {str(problem['input'])[:60]!r}."
    return f"{key}: {cause}" if key else cause
