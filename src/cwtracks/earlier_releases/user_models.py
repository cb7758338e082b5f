"""Users' subclasses of `Binary` and `Isolated`, which the releases treated like any other model.

Today a subclass that keeps its parent's track has `has_standard_track`, and may have `can_be_folded`. In the releases
it had neither. So `auto` chose another engine for it, and the follow-up stored its sources with other parameters.
A campaign that a release began keeps that *generic* treatment, or else it would be searched again.
"""

from dataclasses import fields
from functools import cache
from typing import Any

from cwtracks.config.model import model_class
from cwtracks.models import MODELS, Model
from cwtracks.store.layout import Layout


def needs_generic_model(stored: dict[str, Any], name: str, layout: Layout) -> bool:
    """Return whether the model of this `name` is a user's class with which a release began some band."""
    # The package's own models never need it, nor does a model that the last launch did not use.
    if model_class(name) in MODELS.values() or stored["config"].get("model", {}).get("name") != name:
        return False
    # The releases did not write this key. Once it is written, the bands no longer tell which version began them.
    return bool(stored["generic_model"] if "generic_model" in stored else any(layout.root.glob("bands/[0-9]*")))


def as_generic(model: Model) -> Model:
    """Return the same model, but with `has_standard_track` and `can_be_folded` false."""
    # A model is a dataclass, so the arguments of its constructor are read back from its fields.
    return _generic_class(type(model))(**{each.name: getattr(model, each.name) for each in fields(model) if each.init})


@cache  # Models are equal only if their class is the same, and JAX compiles its kernels again for an unequal model.
def _generic_class(parent: type) -> type[Model]:
    """Return a subclass of `parent` that has the same name, and has the two flags turned off."""
    return type(parent.__name__, (parent,), {"has_standard_track": False, "can_be_folded": False})
