"""`run.json`, with the config and the input files beside it."""

from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from dgpe.config.files import ConfigTree
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.store.directory import RunDirectory, read_record, write_atomically, write_record, writing

GRID_KIND = "spectral"
NETWORK_KIND = "network"
EVOLUTION_KIND = "evolution"


class Manifest(TypedDict):
    """The contents of `run.json`, with which a resume is compared."""

    format: int
    began: NotRequired[int]  # the format in which the run began
    kind: str  # one of the above
    settings: ConfigTree  # the config, with every default filled in
    given: list[str]  # the keys that the user set
    identity: dict[str, Any]  # the problem, free of spelling and of paths
    fingerprint: list[float]  # V at fixed points
    guess: NotRequired[str | None]  # the checksum of the file `run.guess`
    cores: NotRequired[int | None]  # the CPU devices that the run began on
    origin: NotRequired[str]  # the hash of the path of `run.start_from`
    settings_digest: NotRequired[str]  # that a result has if it answers these settings


def read_manifest(directory: RunDirectory) -> Manifest:
    """Read what a run is, and refuse a folder that is none."""
    if not directory.manifest.is_file():
        raise InputError(f"{directory.path} is not a run directory: it has no run.json. Give the --out of a run.")
    return cast(Manifest, read_record(directory.manifest))


def write_manifest(directory: RunDirectory, manifest: Manifest, config: str, inputs: dict[str, Path]) -> None:
    """Write `run.json` and the text `config`, and copy the `inputs` under their new names."""
    write_record(directory.manifest, dict(manifest))
    for name, source in inputs.items():
        with writing(directory.inputs):
            directory.inputs.mkdir(exist_ok=True)
        write_atomically(directory.inputs / name, source.read_bytes())
    write_atomically(directory.config, config)


def first_format(manifest: Manifest) -> int:
    """Return the format in which the run began, which a resume keeps though it writes the present one."""
    return manifest.get("began", manifest["format"])


def open_box(manifest: Manifest) -> Domain | None:
    """Return the box of a motion, if its walls let atoms out."""
    is_open = manifest["kind"] == EVOLUTION_KIND and manifest["settings"]["evolution"].get("absorb")
    return stored_domain(manifest) if is_open else None


def stored_domain(manifest: Manifest) -> Domain:
    """Return the box that the run began with."""
    lower, upper = np.array(manifest["identity"]["domain"]).T
    return Domain(lower, upper, np.array(manifest["identity"]["boundary"]) == "periodic")
