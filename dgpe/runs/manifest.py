"""`run.json` and `config.toml`: what a run is, and which changes a resume accepts."""

import os
import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from dgpe.config.files import Settings, explicit_settings, flatten, stored_settings, to_toml, with_defaults
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.model.build import build_problem
from dgpe.model.guess import is_file
from dgpe.model.problem import Problem
from dgpe.parallel.cores import are_cores
from dgpe.runs.engines import INCIDENTAL, Kind, dated_faults, inheritable
from dgpe.runs.request import Request
from dgpe.store.directory import FORMAT, RunDirectory
from dgpe.store.manifest import first_format, write_manifest


def check_same_problem(request: Request, manifest: dict[str, Any]) -> None:
    changes = _changes({"problem": manifest["identity"]}, {"problem": request.identity()}, ("problem.",))
    old, new = np.array(manifest["fingerprint"]), np.array(request.problem.fingerprint())
    if not changes and not np.allclose(old, new, rtol=1e-7, atol=1e-7 * np.ptp(old)):
        changes = [f"problem.potential: its values differ by up to {np.abs(old - new).max():.3g}"]
    _refuse(changes)


def inherit(request: Request, manifest: dict[str, Any]) -> tuple[Config, bool]:
    """The config with the defaults that the run was started with, even if this version would choose others.

    Also whether it drops a key that was given earlier, whose default is then still to be derived.
    """
    given = set(manifest["given"])
    defaults = {
        section: {key: value for key, value in values.items() if f"{section}.{key}" not in given}
        for section, values in inheritable(manifest).items()
    }
    incomplete = not given <= set(_given(request.config)) or "run" not in defaults
    if request.config.run.accuracy != manifest["settings"].get("run", {}).get("accuracy"):  # these follow from it
        for section, key in (("run", "max_steps"), ("refine", "tolerance")):
            defaults.get(section, {}).pop(key, None)
        incomplete = True
    return with_defaults(request.config, defaults), incomplete


def check_resumable(kind: Kind, config: Config, problem: Problem, manifest: dict[str, Any]) -> None:
    old, new = stored_settings(Config(**manifest["settings"])), stored_settings(config)
    for settings in (old, new):
        if is_file(guess := settings["run"].get("guess")):
            settings["run"]["guess"] = Path(str(guess)).name
    searches = not problem.is_convex and manifest["format"] > 1
    _refuse(_changes(old, new, kind.fixed + ("run.seed",) * searches))


def kept_faults(request: Request, manifest: dict[str, Any]) -> list[str]:
    """Warnings for a run of format 1, which keeps the box and the scales that it began with."""
    problem, settings = request.problem, request.config.problem
    found = dated_faults(manifest, problem)
    if first_format(manifest) == 1 and problem.laboratory and settings.sources:
        automatic = np.allclose(problem.domain.upper, problem.laboratory.harmonic_half_widths())
        try:
            box = build_problem(settings.model_copy(update={"domain": None}), request.folder, None, True).domain
        except InputError:
            box = problem.domain
        if automatic and (box.lengths > 1.02 * problem.domain.lengths).any():
            found.append("This run took its box from the harmonic trap alone, and may cut the cloud")
    return [f"{text}: an earlier version of dgpe began it. Solve afresh in another folder." for text in found]


def record_run(kind: Kind, directory: RunDirectory, request: Request, config: Config, earlier: Any) -> dict[str, Any]:
    """Write `run.json` and `config.toml` for the completed `config`, and copy the potential's files beside them."""
    settings, files = stored_settings(config), request.problem.data_files
    inputs: dict[str, Path] = {}
    for key in ("start_from", "guess"):
        if (path := settings["run"].get(key)) and (key == "start_from" or is_file(path)):
            settings["run"][key] = os.path.relpath(request.folder / path, directory.path)
    if any(files):
        given = settings["problem"]["potential"]
        potentials = given if isinstance(given, list) else [given]
        for index, file in enumerate(files):
            if file:
                name = file.name if inputs.get(file.name, file) == file else f"{index}-{file.name}"
                inputs[name], potentials[index] = file, _relocated(potentials[index], f"inputs/{name}")
        settings["problem"]["potential"] = potentials if isinstance(given, list) else potentials[0]
    record = {"kind": kind.name, "began": first_format(earlier) if earlier else FORMAT, "settings": settings}
    record |= {"given": _given(request.config), "identity": request.identity()}
    record |= {"fingerprint": request.problem.fingerprint(), "cores": kind.cores(request) if are_cores() else None}
    write_manifest(directory, record, to_toml(kind.shown(settings)), inputs)
    return record | {"format": FORMAT}


def _relocated(potential: Any, path: str) -> dict[str, str]:
    table = potential if isinstance(potential, dict) else {"function": potential}
    (key,) = table.keys() - {"interpolation"}
    return table | {key: f"{path}:{table[key].rpartition(':')[2]}" if key == "function" else path}


def _given(config: Config) -> list[str]:
    return [key for key, _ in flatten(explicit_settings(config)) if not key.startswith(INCIDENTAL)]


def _changes(old: Settings, new: Settings, prefixes: tuple[str, ...]) -> list[str]:
    before, after, short = dict(flatten(old)), dict(flatten(new)), reprlib.Repr()
    short.maxstring = 200
    return [
        f"{key}: {short.repr(before.get(key))} -> {short.repr(after.get(key))}"
        for key in before | after
        if key.startswith(prefixes) and before.get(key) != after.get(key)
    ]


def _refuse(changes: list[str]) -> None:
    if changes:
        raise InputError(
            "The run directory was started with other settings:\n  " + "\n  ".join(changes) + "\n"
            "Restore them to resume, or choose another folder for a new run."
        )
