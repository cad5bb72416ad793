"""`run.json` and `config.toml`: what a run is, and which changes a resume accepts."""

import math
import os
import reprlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dgpe.config.files import (
    UNSTORED_FUNCTION,
    ConfigTree,
    explicit_settings,
    flatten,
    stored_settings,
    to_toml,
    with_defaults,
    with_value,
)
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.parallel.launch.cores import are_cores
from dgpe.reading.guess import is_file
from dgpe.reading.sources import runs_code
from dgpe.runs.adapters.base import INCIDENTAL, EngineAdapter
from dgpe.runs.adapters.unused_keys import without_unused
from dgpe.runs.identity.earlier_formats import has_only_refine_settings
from dgpe.runs.identity.origin import given_origin, name_of
from dgpe.runs.identity.request import Request, describe_file
from dgpe.store.directory import FIRST_STATE, FORMAT, RunDirectory
from dgpe.store.manifest import Manifest, first_format, read_manifest, write_manifest
from dgpe.store.states import copy_state

AS_GIVEN = ("problem", "evolution", "observables")  # the sections in which a run fills in no key
_CONSTANTS_SHARE = 1e-8  # by which a number moves when CODATA revises the constants
_UNITS_SHARE = 2e-7  # the same for the units, which are stored with eight digits
_KEYS_OF_ONE_JOB = ("max_seconds", "start_from")  # under [run]; a resume does not take them over


def stored_request(directory: RunDirectory, run_code: bool, own: Config | None = None) -> Request:
    """Rebuild the request of a run from the copies in its directory.

    Args:
        run_code: Whether its Python files may run.
        own: The config that the run was given, of which the functions are taken: no directory holds those.
    """
    manifest = read_manifest(directory)
    settings = manifest["settings"]
    own_sources = own.problem.sources if own else []
    for name, observable in (own.observables or {}).items() if own else ():
        if settings["observables"][name] == UNSTORED_FUNCTION:
            settings = with_value(settings, f"observables.{name}", observable)
    if any(map(callable, own_sources)):
        kept = settings["problem"]["potential"]
        restored = [
            given if callable(given) else one for given, one in zip(own_sources, np.ravel(np.array(kept, object)))
        ]
        settings = with_value(settings, "problem.potential", restored if isinstance(kept, list) else restored[0])
    config = Config(**settings)
    if runs_code(config.problem) and not run_code:
        raise InputError(
            f"The potential of {directory.path} is Python code, in {directory.inputs}. "
            "Read it, and if you trust it, pass --run-code."
        )
    request = Request.of(config, directory.path, directory.path)
    check_same_problem(request, manifest)
    return request


def check_same_problem(request: Request, manifest: Manifest) -> None:
    """Refuse a request whose problem is not the run's: in its settings, or in the values of its potential."""
    identity = request.identity()
    if request.problem.laboratory:
        identity |= {key: one for key, one in manifest["identity"].items() if _agree(one, identity.get(key), key)}
    changes = _changes({"problem": manifest["identity"]}, {"problem": identity}, ("problem.",))
    old = np.array(manifest["fingerprint"])
    new = np.array(request.problem.fingerprint())
    if not changes and not np.allclose(old, new, rtol=1e-7, atol=1e-7 * np.ptp(old)):
        changes = [f"problem.potential: its values differ by up to {np.abs(old - new).max():.3g}"]
    _refuse(changes)


def _agree(old: object, new: object, key: str) -> bool:
    """Tell whether two parts of an identity differ by no more than the physical constants of two versions of Pint."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_agree(old[name], new[name], key) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(_agree(*pair, key) for pair in zip(old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=_UNITS_SHARE if key == "units" else _CONSTANTS_SHARE)
    return old == new


def resumed_config(adapter: EngineAdapter, request: Request, manifest: Manifest) -> Config:
    """Complete the config with the defaults that the run began with, even if this version would choose others."""
    given_before = set(manifest["given"])
    sections = ("refine",) if has_only_refine_settings(manifest) else adapter.sections
    not_inherited = given_before | {f"run.{key}" for key in _KEYS_OF_ONE_JOB}
    same_accuracy = request.config.run.accuracy == manifest["settings"].get("run", {}).get("accuracy")
    if not same_accuracy:
        not_inherited |= {"run.max_steps", "refine.tolerance"}  # which follow from it
    defaults = {
        section: {key: value for key, value in values.items() if f"{section}.{key}" not in not_inherited}
        for section, values in manifest["settings"].items()
        if section in sections and section not in AS_GIVEN
    }
    config = with_defaults(request.config, defaults)
    is_complete = same_accuracy and "run" in defaults and given_before <= set(_given_keys(request.config))
    return config if is_complete else adapter.complete(config, request.problem)


def check_resumable(adapter: EngineAdapter, request: Request, config: Config, manifest: Manifest) -> None:
    """Refuse a config that changes a key on which the stored state depends."""
    old = stored_settings(Config(**manifest["settings"]))
    new = stored_settings(config)
    guess_file = _guess_file(request)
    if guess_file and guess_file.is_file() and manifest.get("guess"):
        old["run"]["guess"] = manifest["guess"]
        new["run"]["guess"] = describe_file(guess_file)
    elif guess_file and is_file(old["run"].get("guess")):  # the file is gone, or an earlier format kept no checksum
        old["run"]["guess"] = Path(old["run"]["guess"]).name
        new["run"]["guess"] = guess_file.name
    fixed_keys = adapter.fixed_keys
    if not request.problem.is_convex and manifest["format"] > 1:
        fixed_keys += ("run.seed",)
    _refuse(_changes(old, new, fixed_keys))


def record_run(
    adapter: EngineAdapter,
    directory: RunDirectory,
    request: Request,
    config: Config,
    earlier: Manifest | None,
    is_resume: bool,
) -> Manifest:
    """Write `run.json` and `config.toml`, with a copy of every file that they name, so that they reproduce the run.

    Args:
        config: The request's config, with a value for every key.
        earlier: The manifest that the directory has had until now.
        is_resume: Whether the run goes on from its own state, and so keeps the first state that it began with.
    """
    settings = stored_settings(config)
    earlier_run = earlier["settings"].get("run", {}) if earlier else {}
    inputs = _InputFiles()
    relocate_potentials(settings["problem"], request.problem.data_files, inputs.add)
    adapter.relocate(settings, request, inputs.add)
    for observable in settings.get("observables", {}).values():
        if isinstance(observable, dict) and is_file(observable.get("overlap")):
            observable["overlap"] = inputs.add(request.folder / observable["overlap"])

    guess_file = _guess_file(request)
    guess_checksum = earlier.get("guess") if earlier else None
    if guess_file and guess_file.is_file():
        settings["run"]["guess"] = inputs.add(guess_file)
        guess_checksum = describe_file(guess_file)
    elif guess_file:
        settings["run"]["guess"] = earlier_run["guess"]

    settings["run"].pop("start_from", None)
    origin = None if is_resume or directory.first_state.exists() else given_origin(adapter, request)
    if origin or directory.first_state.exists():
        settings["run"]["start_from"] = FIRST_STATE
    elif is_resume and "start_from" in earlier_run:
        settings["run"]["start_from"] = earlier_run["start_from"]

    manifest: Manifest = {
        "kind": adapter.name,
        "began": first_format(earlier) if earlier else FORMAT,
        "settings": settings,
        "given": _given_keys(request.config),
        "identity": request.identity(),
        "fingerprint": request.problem.fingerprint(),
        "guess": guess_checksum,
        "cores": adapter.cores(request) if are_cores() else None,
        "settings_digest": adapter.digest(config, request.problem),
        "format": FORMAT,
    }
    if name := name_of(origin) if origin else earlier.get("origin") if earlier else None:
        manifest["origin"] = name
    shown = adapter.shown_settings(settings)
    shown = without_unused(shown, adapter.unused_keys(request), kept=explicit_settings(request.config))
    write_manifest(directory, manifest, to_toml(shown), inputs.by_name)
    if origin:
        copy_state(origin, directory.first_state)
    return manifest


class _InputFiles:
    """The files to copy into the run's `inputs`, each under a name of its own."""

    def __init__(self) -> None:
        self.by_name: dict[str, Path] = {}

    def add(self, file: Path) -> str:
        """Return the path of the copy, relative to the run directory."""
        is_free = self.by_name.get(file.name, file) == file
        name = file.name if is_free else f"{len(self.by_name)}-{file.name}"
        self.by_name[name] = file
        return os.path.join("inputs", name)


def relocate_potentials(section: dict[str, Any], data_files: Sequence[Path | None], add: Callable[[Path], str]) -> None:
    """Point each potential of a section that comes from a file at the copy which `add` makes of that."""
    if not any(data_files):
        return
    given = section["potential"]
    potentials = given if isinstance(given, list) else [given]
    for index, file in enumerate(data_files):
        if file is None:
            continue
        table = potentials[index] if isinstance(potentials[index], dict) else {"function": potentials[index]}
        (key,) = table.keys() - {"interpolation"}
        path = add(file)
        if key == "function":
            path += ":" + table[key].rpartition(":")[2]
        potentials[index] = table | {key: path}
    section["potential"] = potentials if isinstance(given, list) else potentials[0]


def _guess_file(request: Request) -> Path | None:
    guess = request.config.run.guess
    return request.folder / str(guess) if is_file(guess) else None


def _given_keys(config: Config) -> list[str]:
    return [key for key, _ in flatten(explicit_settings(config)) if not key.startswith(INCIDENTAL)]


def _changes(old: ConfigTree, new: ConfigTree, prefixes: tuple[str, ...]) -> list[str]:
    """Describe each key with one of these prefixes whose value differs."""
    before = dict(flatten(old))
    after = dict(flatten(new))
    short = reprlib.Repr()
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
