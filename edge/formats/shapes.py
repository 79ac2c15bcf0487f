"""JSON values checked against type annotations, so that a wrong one is refused where it is read, not where it is used.

A shape is an annotation, or a dict of the shapes of some keys. `Annotated[int, least, most]` states a range.
"""

import json
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

Moment = Annotated[int, 0, 2**63 - 2**56]  # in nanoseconds, with two years to spare for sums

_RANGES = {int: (-(2**63), 2**63 - 1), float: (-1e30, 1e30)}  # so that the square of a product stays finite


def read_json(text: str | bytes) -> Any:
    """Parse JSON, raising only ValueError."""
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def plain(value: Any) -> Any:
    """The JSON value from which `shaped` builds this again. A named tuple leaves out the fields at their defaults."""
    if hasattr(value, "_fields"):
        fields, defaults = value._asdict().items(), value._field_defaults
        return {key: plain(part) for key, part in fields if key not in defaults or part != defaults[key]}
    return list(map(plain, value)) if isinstance(value, tuple | list) else value


def shaped(value: Any, shape: Any, name: str = "it") -> Any:
    """The value with its tuples and named tuples built. ValueError names what does not fit.

    A named tuple leaves out the fields that a later release has added. Those of its own that end in `_ns` are moments.
    """
    origin, parts = get_origin(shape), get_args(shape)
    if origin in (Union, UnionType):
        return None if value is None and NoneType in parts else shaped(value, parts[0], name)
    if origin is Annotated or shape in (int, float):
        kind, least, most = parts or (shape, *_RANGES[shape])
        if type(value) in (int, kind) and least <= value <= most:
            return kind(value)
    elif origin is Literal:
        if value in parts:
            return value
    elif origin in (tuple, list):
        shapes = parts if origin is tuple and ... not in parts else None
        if isinstance(value, list | tuple) and (shapes is None or len(shapes) == len(value)):
            return origin(shaped(item, (shapes or parts)[at if shapes else 0], name) for at, item in enumerate(value))
    elif isinstance(shape, dict):
        if isinstance(value, dict) and shape.keys() <= value.keys():
            return {key: shaped(value[key], part, key) for key, part in shape.items()}
    elif hasattr(shape, "_fields"):
        fields = dict(zip(shape._fields, value, strict=False)) if isinstance(value, list) else value
        if isinstance(fields, dict) and {*fields, *shape._field_defaults}.issuperset(shape._fields):
            return shape(**{key: shaped(fields[key], part, key) for key, part in _hints(shape) if key in fields})
    elif isinstance(value, origin or shape):
        return value
    raise ValueError(f"{name} cannot be {ascii(value)[:40]}")


@cache
def _hints(named_tuple: Any) -> list[tuple[str, Any]]:
    moments = {int: Moment, int | None: Moment | None}
    hints = get_type_hints(named_tuple).items()
    return [(name, moments.get(hint, hint) if name.endswith("_ns") else hint) for name, hint in hints]
