"""Frequency tracks and template densities."""

from cwtracks.models.base import Model, Parameter, Range, Run, Templates
from cwtracks.models.binary import Binary
from cwtracks.models.isolated import Isolated

MODELS: dict[str, type[Model]] = {"binary": Binary, "isolated": Isolated}

__all__ = ["MODELS", "Binary", "Isolated", "Model", "Parameter", "Range", "Run", "Templates"]
