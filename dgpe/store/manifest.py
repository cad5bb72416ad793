"""`run.json`, with the config and the input files beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from dgpe.model.domain import Domain
from dgpe.store.directory import RunDirectory, write_atomically, write_record, writing


def write_manifest(directory: RunDirectory, record: dict[str, Any], config: str, inputs: dict[str, Path]) -> None:
    write_record(directory.manifest, record)
    for name, source in inputs.items():
        with writing(directory.inputs):
            directory.inputs.mkdir(exist_ok=True)
        write_atomically(directory.inputs / name, source.read_bytes())
    write_atomically(directory.config, config)


def first_format(manifest: dict[str, Any]) -> int:
    """The format in which the run began, which a resume keeps though it writes the present one."""
    return manifest.get("began", manifest["format"])


def stored_domain(manifest: dict[str, Any]) -> Domain:
    """The box that the run began with."""
    lower, upper = np.array(manifest["identity"]["domain"]).T
    return Domain(lower, upper, np.array(manifest["identity"]["boundary"]) == "periodic")
