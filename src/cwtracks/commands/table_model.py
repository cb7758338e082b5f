"""The model with which a user's table is followed up, which may have parameters that the search lacked."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.bank.region import Region
from cwtracks.candidates.follow.space import HIGHEST_SHAPE, ParameterSpace
from cwtracks.commands.column_names import meaning_of
from cwtracks.commands.template_tables import parameters
from cwtracks.errors import InputError
from cwtracks.models import Binary, Model
from cwtracks.models.base import Templates

ANY_RANGE = (0.0, 0.1)  # a placeholder, since a model has a parameter only if it has a range for it
ANY_BAND = (1.0, 2.0)  # a placeholder in Hz, where only the axes other than f0 matter


def model_and_parameters(model: Model, table: pd.DataFrame, source: str) -> tuple[Model, Templates]:
    """Return the model with which to follow the table's rows, and their parameters in that model.

    It is the config's model, with a range added for any spin-down or eccentricity that the table has and the search did
    not cover.
    """
    if not model.has_standard_track:
        return model, parameters(model, table, source)
    given = {meaning.quantity for name in table.columns if (meaning := meaning_of(name, model.columns))}
    names = ("f1", "f2", *(["ecc"] if isinstance(model, Binary) and "argp" in given else []))
    # First read the table with a model that has all these parameters, so that none of their columns is refused.
    ranges: dict[str, Any] = {name: ANY_RANGE for name in names if name in given and name not in model.columns}
    p, space = parameters(replace(model, **ranges), table, source), ParameterSpace(Region(model, ANY_BAND))
    if p.get("ecc", np.zeros(1)).max(initial=0) > HIGHEST_SHAPE:
        raise InputError(f"{source}: ecc reaches {p['ecc'].max():g}. Leave out the rows above {HIGHEST_SHAPE}.")
    # Then give a real range to each parameter that the config fixes, or lacks, and that the table sets otherwise.
    # A spin-down's range covers the table's values, plus on each side the step that moves a track by about a bin.
    ranges, steps = {}, space.steps(np.ones(len(space.timing.names)))
    bounds = {axis.name: axis.bounds for axis in model.axes(ANY_BAND)}
    for name in (name for name in names if name in p):
        low, high = bounds.get(name, (0, 0))
        if low == high and (p[name] != low).any():
            ranges[name] = ANY_RANGE if name == "ecc" else (p[name].min() - steps[name], p[name].max() + steps[name])
    model = replace(model, **ranges) if ranges else model
    return model, {axis.name: p[axis.name] for axis in model.axes(ANY_BAND)}
