"""Any dataclass of progress as one JSON document in an array, and back by its type annotations.

A dataclass is an object with the names of its fields, and a named tuple is a list. So those names and orders belong to
the stored format: `earlier` has what becomes of each that has changed.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from enum import Enum
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.records.earlier import Record, upgraded
from dgpe.model.domain import Domain

Stored = TypeVar("Stored")

# How to write, or to read, the values of some types in another way than the usual.
Converters = Mapping[type, Callable[[Any], Any]]

_annotations = cache(get_type_hints)


def encode(progress: object, writers: Converters | None = None) -> np.ndarray:
    """Return the bytes of the document."""

    def plain(value: Any) -> object:
        if writers and type(value) in writers:
            return writers[type(value)](value)
        if isinstance(value, Basis):
            domain = value.domain
            return {"shape": value.shape, "lower": domain.lower, "upper": domain.upper, "periodic": domain.periodic}
        if is_dataclass(value):
            return {name: getattr(value, name) for name in value.__dataclass_fields__}
        return {"real": value.real, "imag": value.imag} if np.iscomplexobj(value) else value.tolist()

    return np.frombuffer(json.dumps(progress, default=plain).encode(), np.uint8)


def document(array: object) -> Record:
    """Parse those bytes."""
    return json.loads(np.asarray(array).tobytes())


def decode(kind: type[Stored], array: object) -> Stored:
    """Undo `encode`, for a document of any format."""
    return read(kind, document(array))


def read(kind: Any, record: Any, readers: Converters | None = None) -> Any:
    """Make a value of some type from a part of a document."""
    container = get_origin(kind)
    arguments = get_args(kind)
    if record is None:
        return None
    if readers and kind in readers:
        return readers[kind](record)
    if container is UnionType:
        return read(arguments[0], record, readers)
    if container is dict:
        return {read(arguments[0], key): read(arguments[1], entry, readers) for key, entry in record.items()}
    if container in (list, tuple):
        return container(read(arguments[0], entry, readers) for entry in record)
    if kind is np.ndarray:
        return np.array(record["real"]) + 1j * np.array(record["imag"]) if type(record) is dict else np.array(record)
    if kind is Basis:
        return Basis(Domain(*(np.array(record[key]) for key in ("lower", "upper", "periodic"))), record["shape"])
    if is_dataclass(kind) or hasattr(kind, "_fields"):
        kinds = _annotations(kind)
        entries = upgraded(kind.__name__, record if type(record) is dict else dict(zip(kinds, record)))
        return kind(**{name: read(kinds[name], entry, readers) for name, entry in entries.items()})
    return kind(record) if issubclass(kind, Enum) else record
