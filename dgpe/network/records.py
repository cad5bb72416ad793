"""The network's state, to and from the named arrays that a checkpoint holds.

An array's name is its path in `State`, so the fields of that tree keep their spelling. All else is in JSON records.
"""

import json
import re
from dataclasses import asdict
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath
from pydantic import JsonValue

from dgpe.arrays import Array
from dgpe.model.constraints import Constraints
from dgpe.model.domain import Domain
from dgpe.network.ansatz.base import Ansatz
from dgpe.network.ansatz.choice import wavefunction_of
from dgpe.network.ansatz.structure import AnsatzStructure, Factors, Graph
from dgpe.network.settings import Settings
from dgpe.network.training.state import State, initial_state


def _name(path: KeyPath) -> str:
    """The state's `constants` are stored as `frame`."""
    return re.sub("^constants-", "frame-", jax.tree_util.keystr(path, simple=True, separator="-"))


def as_record(**fields: JsonValue) -> np.ndarray:
    """Store named values as the bytes of a JSON object."""
    return np.frombuffer(json.dumps(fields).encode(), np.uint8)


def read_record(arrays: dict[str, np.ndarray], name: str) -> dict[str, Any]:
    """Read a JSON record. It is empty if the checkpoint has none, as in format 1."""
    return json.loads(arrays[name].tobytes()) if name in arrays else {}


def as_arrays(state: State, structure: AnsatzStructure, constraints: Constraints) -> dict[str, np.ndarray]:
    """Name the arrays of a host state by their paths in its tree.

    Orbax cannot hold empty arrays, so those are left out.
    """
    leaves = jax.tree_util.tree_leaves_with_path(
        state._replace(constants=state.constants._replace(box=None, projection=None))
    )
    records = {
        "form": as_record(**asdict(structure)),
        "constraints": as_record(rows=constraints.rows.tolist(), targets=constraints.targets.tolist()),
    }
    return {_name(path): np.asarray(leaf) for path, leaf in leaves if np.size(leaf)} | records


def _frozen(value: JsonValue) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def stored_wavefunction(arrays: dict[str, np.ndarray], settings: Settings, box: Domain) -> Ansatz:
    """Rebuild the ansatz that a checkpoint's parameters belong to."""
    fields = {name: _frozen(value) for name, value in read_record(arrays, "form").items()}
    if fields.get("graph"):
        fields["graph"] = Graph(*fields["graph"])
    if fields.get("factors"):
        fields["factors"] = Factors(*fields["factors"])
    return wavefunction_of(
        settings.ansatz, box, AnsatzStructure(**fields) if fields else AnsatzStructure(settings.ansatz.width)
    )


def from_arrays(
    arrays: dict[str, np.ndarray], settings: Settings, box: Domain, projection: np.ndarray | None
) -> tuple[Ansatz, State]:
    """Read a host state.

    What format 1 lacks keeps its first value. That format's norm is a number, and not an array of one.
    """
    wavefunction = stored_wavefunction(arrays, settings, box)
    precision = str(arrays["current-parameters"].dtype)
    like = initial_state(settings._replace(precision=precision), wavefunction, box, projection)

    def stored(path: KeyPath, leaf: Array) -> np.ndarray:
        return np.array(arrays.get(_name(path), leaf), ndmin=np.ndim(leaf))

    return wavefunction, jax.tree_util.tree_map_with_path(stored, like)
