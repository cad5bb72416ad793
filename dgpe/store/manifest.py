"""`run.json` and `config.toml`: what a run is, and which changes a resume accepts."""

import hashlib
import os
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.config.files import (
    ConfigLike,
    Settings,
    explicit_settings,
    flatten,
    read_config,
    stored_settings,
    to_toml,
    with_defaults,
)
from dgpe.config.schema import Config
from dgpe.errors import InputError
from dgpe.model.domain import Domain
from dgpe.model.problem import Problem, build_problem, runs_code
from dgpe.store.directory import RunDirectory, digest, write_atomically, write_record, writing

# These shape the stored state, or define it.
_FIXED = (
    *("scales.", "ansatz.", "run.seed", "run.precision", "normalization.components"),
    *("optimizer.method", "optimizer.gram", "optimizer.preconditioner", "optimizer.nystrom_rank"),
)
# These have no bearing on the result.
_INCIDENTAL = ("problem.", "run.max_seconds", "run.checkpoint_", "run.keep_checkpoints", "run.start_from")


class Request(NamedTuple):
    """What the user asks for: the config as given, and its problem."""

    config: Config
    problem: Problem
    folder: Path

    @classmethod
    def read(cls, source: ConfigLike, overrides: Any = ()) -> "Request":
        config, folder = read_config(source, overrides)
        return cls.of(config, folder)

    @classmethod
    def of(cls, config: Config, folder: Path) -> "Request":
        if config.normalization.method == "grid" and config.problem.dimension > 3:
            raise InputError('normalization.method = "grid" works for dimension ≤ 3. Use "adis".')
        return cls(config, build_problem(config.problem, folder), folder)

    @classmethod
    def stored_in(cls, directory: RunDirectory, run_code: bool) -> "Request":
        """The problem of a run, rebuilt from the copies in its directory."""
        manifest = directory.read_manifest()
        config = Config(**manifest["settings"])
        if runs_code(config.problem) and not run_code:
            raise InputError(
                f"The potential of {directory.path} is Python code, in {directory.inputs}. "
                "Read it, and if you trust it, pass --run-code."
            )
        request = cls.of(config, directory.path)
        check_same_problem(request, manifest)
        return request

    def identity(self) -> dict[str, Any]:
        """The problem, free of spelling and of paths."""
        problem, settings = self.problem, stored_settings(self.config)["problem"]
        potential = settings.get("potential", "")
        if problem.data_file:
            potential = f"a file with SHA-256 {hashlib.sha256(problem.data_file.read_bytes()).hexdigest()[:16]}"
        elif isinstance(potential, str):
            potential = "".join(potential.split())
        laboratory = problem.laboratory
        return {
            "dimension": problem.dimension,
            "beta": float(f"{problem.beta:.12g}"),
            "domain": np.column_stack([problem.domain.lower, problem.domain.upper]).tolist(),
            "boundary": ["periodic" if periodic else "dirichlet" for periodic in problem.domain.periodic],
            "potential": potential,
            "constants": settings["constants"],
            "units": [float(f"{x:.8g}") for x in (laboratory.length, laboratory.atoms)] if laboratory else [],
        }

    def description(self) -> dict[str, Any]:
        """What all ranks must agree on."""
        settings = dict(flatten(stored_settings(self.config) | {"problem": self.identity()}))
        return {key: digest(value) for key, value in settings.items()}


def stored_domain(manifest: dict[str, Any]) -> Domain:
    lower, upper = np.array(manifest["identity"]["domain"]).T
    return Domain(lower, upper, np.array(manifest["identity"]["boundary"]) == "periodic")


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
        for section, values in manifest["settings"].items()
        if section != "problem"
    }
    return with_defaults(request.config, defaults), not given <= set(_given(request.config))


def check_resumable(config: Config, manifest: dict[str, Any]) -> None:
    _refuse(_changes(stored_settings(Config(**manifest["settings"])), stored_settings(config), _FIXED))


def settings_digest(config: Config) -> str:
    """Tells whether a stored result answers this config."""
    return digest({key: value for key, value in flatten(stored_settings(config)) if not key.startswith(_INCIDENTAL)})


def write_manifest(directory: RunDirectory, request: Request, config: Config, kind: str) -> None:
    """Write `run.json` and `config.toml` for the completed `config`, and copy the potential's file beside them."""
    settings, source = stored_settings(config), request.problem.data_file
    settings["problem"].setdefault("domain", request.identity()["domain"])
    if config.run.start_from:
        settings["run"]["start_from"] = os.path.relpath(request.folder / config.run.start_from, directory.path)
    if source:
        settings["problem"]["potential"] = _relocated(settings["problem"]["potential"], f"inputs/{source.name}")
    identity = {"identity": request.identity(), "fingerprint": request.problem.fingerprint()}
    write_record(directory.manifest, {"kind": kind, "settings": settings, "given": _given(request.config)} | identity)
    if source:
        with writing(directory.inputs):
            directory.inputs.mkdir(exist_ok=True)
        write_atomically(directory.inputs / source.name, source.read_bytes())
    if kind == "spectral":
        settings = {section: settings[section] for section in ("problem", "refine")}
    write_atomically(directory.config, to_toml(settings))


def _relocated(potential: Any, path: str) -> dict[str, str]:
    ((key, value),) = potential.items() if isinstance(potential, dict) else [("function", potential)]
    return {key: f"{path}:{value.rpartition(':')[2]}" if key == "function" else path}


def _given(config: Config) -> list[str]:
    return [key for key, _ in flatten(explicit_settings(config)) if not key.startswith(_INCIDENTAL)]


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
