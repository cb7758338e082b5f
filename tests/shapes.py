"""Checks jaxtyping's shapes and kinds of number throughout the package, for as long as the tests run.

Every call checks the arguments and the result that have such an annotation. An axis must have one length among them.
A dataclass is checked as it is made. A named tuple is checked where a function takes or returns one.
"""

import functools
import inspect
import types
import typing

import jaxtyping


def install():
    """This must come before any part of the package is imported."""
    jaxtyping.install_import_hook("cwtracks", None)
    # The hook applies this name to every function and class. The original would slow down those without arrays too.
    jaxtyping.jaxtyped = lambda typechecker: checked


def checked(thing):
    if inspect.isclass(thing):
        if "__dataclass_fields__" in vars(thing):
            thing.__init__ = checked(thing.__init__)
        return thing
    hints = {name: hint for name, hint in getattr(thing, "__annotations__", {}).items() if _has_shape(hint)}
    if not hints:
        return thing
    positions = [name for name, x in inspect.signature(thing).parameters.items() if x.kind is x.POSITIONAL_OR_KEYWORD]

    @functools.wraps(thing)
    def wrapper(*arguments, **keywords):
        result = thing(*arguments, **keywords)
        _require(thing, dict(zip(positions, arguments, strict=False)) | keywords | {"return": result}, hints)
        return result

    return wrapper


_new_axes = functools.partial(jaxtyping.jaxtyped, "context")


def _require(owner, values, hints):
    with _new_axes():
        for name in (name for name in hints if name in values):
            if not _fits(values[name], hints[name]):
                shapes = {key: _described(values[key]) for key in hints if key in values}
                raise TypeError(f"{owner.__module__}.{owner.__qualname__}: `{name}` is no {hints[name]}, in {shapes}")


def _fits(value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if not _has_shape(hint):
        return True
    if _is_array_type(hint):
        # JAX also fills records with placeholders, which have no shape.
        return not hasattr(value, "shape") or isinstance(value, hint)
    if origin in (typing.Union, types.UnionType):
        return value is None or any(_fits(value, part) for part in parts if _has_shape(part))
    if origin is tuple and ... not in parts:
        return all(map(_fits, value, parts))
    if isinstance(value, dict) and len(parts) == 2:
        return all(_fits(each, parts[1]) for each in value.values())
    if isinstance(value, list | tuple) and parts:
        return all(_fits(each, parts[0]) for each in value)
    if _is_record(hint) and isinstance(value, hint):
        _require(hint, value._asdict(), hint.__annotations__)
    return True


def _is_array_type(hint):
    return inspect.isclass(hint) and issubclass(hint, jaxtyping.AbstractArray)


def _is_record(hint):
    return inspect.isclass(hint) and hasattr(hint, "_fields")


def _has_shape(hint):
    parts = hint.__annotations__.values() if _is_record(hint) else typing.get_args(hint)
    return _is_array_type(hint) or any(_has_shape(part) for part in parts if not isinstance(part, list))


def _described(value):
    if hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    return [*map(_described, value)] if isinstance(value, tuple) else type(value).__name__
