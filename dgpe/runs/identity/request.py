"""What the user asks for: the config as given, and its problem."""

import hashlib
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dgpe.arrays import Array
from dgpe.config.files import (
    UNSTORED_FUNCTION,
    ConfigLike,
    Overrides,
    explicit_settings,
    flatten,
    read_config,
    stored_settings,
    with_value,
)
from dgpe.config.objects import RunInMemory
from dgpe.config.schema import Config
from dgpe.errors import DgpeError, InputError
from dgpe.model.problem import Problem
from dgpe.model.results.user_observables import is_initial_overlap, is_of_positions
from dgpe.parallel.launch.cores import make_cpu_devices
from dgpe.reading.build import build_problem
from dgpe.reading.files.given import with_state_files, with_table_files
from dgpe.reading.observables import read_observables, warnings_about_observables
from dgpe.reading.sources import runs_code
from dgpe.store.directory import RunDirectory, digest
from dgpe.store.manifest import first_format, read_manifest, stored_domain
from dgpe.store.scratch import Scratch

Folder = str | os.PathLike[str]

_KEYS_IN_USER_UNITS = ("pair_potential", "vector_potential", "coupling")
_FORMULA_KEYS = ("local_energy", "projection", "winding", *_KEYS_IN_USER_UNITS)  # which no term's numbers show


class Request(NamedTuple):
    """A config as the user gave it, and the problem that it describes."""

    config: Config
    problem: Problem
    folder: Path  # that the config's paths are relative to
    cores: int | None = None  # that the run began on: a resume on as many gives the same bits
    scratch: Scratch | None = None  # holds the files of the arrays and runs that Python gave in their place

    @classmethod
    def read(cls, source: ConfigLike, overrides: Overrides = (), out: Folder | None = None) -> "Request":
        """Read a config with its overrides, for a run in the folder `out`."""
        return cls.of(*read_config(source, overrides), out)

    @classmethod
    def on_grid(cls, source: ConfigLike, overrides: Overrides = (), out: Folder | None = None) -> "Request":
        """Do so for a command that works on the grid."""
        config, folder = read_config(source, overrides)
        return cls.of(for_the_grid(config), folder, out)

    @classmethod
    def of(cls, config: Config, folder: Path, out: Folder | None = None) -> "Request":
        """Build a config's problem.

        A run that is in the folder `out` already keeps its automatic box, and its way of reading tables.
        """
        if config.normalization.method == "grid" and config.problem.dimension > 3:
            raise InputError('normalization.method = "grid" works for dimension ≤ 3. Use "adis".')
        earlier_box = None
        reads_plain_tables = False
        cores = None
        with suppress(DgpeError):  # a folder that is no sound run is reported when it is opened
            if out is not None:
                manifest = read_manifest(RunDirectory(out))
                earlier_box = stored_domain(manifest)
                reads_plain_tables = first_format(manifest) == 1
                same_request = manifest["settings"].get("run", {}).get("accuracy") == config.run.accuracy
                cores = manifest.get("cores") if same_request else None
        if (
            config.ansatz.module is not None
            or runs_code(config.problem)
            or UNSTORED_FUNCTION in str(stored_settings(config))
        ):
            make_cpu_devices(cores or 1)  # now, since such a function starts JAX
        scratch = Scratch()
        config = with_table_files(config, lambda: scratch.path)
        problem = build_problem(config.problem, folder, earlier_box, reads_plain_tables, config.run.engine != "grid")
        if config.ansatz.module is not None and not str(config.ansatz.module).startswith(UNSTORED_FUNCTION):
            from dgpe.network.ansatz.user_module import register

            name = register(config.ansatz.module, problem)
            config = Config(**with_value(explicit_settings(config), "ansatz.module", name))
        return cls(config, problem, folder, cores, scratch).with_observables(config)

    def with_observables(self, config: Config) -> "Request":
        """Return the request of another config with the same equation. Only a motion has an initial state."""
        request = self.with_config(config)
        if config.observables is None and not self.problem.observables:
            return request
        observables = read_observables(request.config, self.problem, self.folder)
        at_rest = tuple(one for one in observables if not is_initial_overlap(one))
        warnings = tuple(dict.fromkeys([*self.problem.warnings, *warnings_about_observables(config)]))
        return request._replace(problem=replace(self.problem, observables=at_rest, warnings=warnings))

    def with_config(self, config: Config) -> "Request":
        """Return the request of another config with the same problem."""
        scratch = self.scratch or Scratch()
        return self._replace(config=with_state_files(config, self.problem, lambda: scratch.path), scratch=scratch)

    def with_run_key(self, key: str, value: str | RunInMemory | None) -> "Request":
        """Return the request with another value under `[run]`, or with none."""
        return self.with_config(Config(**with_value(explicit_settings(self.config), f"run.{key}", value)))

    @property
    def wants_grid(self) -> bool:
        """Whether `dgpe run` takes the grid: by default it does for d ≤ 3, with more than V and a number β.

        So it does for an observable that the network does not have.
        """
        if self.config.run.engine:
            return self.config.run.engine == "grid"
        if self.config.ansatz.module:
            return False
        suits_network = self.problem.is_basic and all(map(is_of_positions, self.problem.observables))
        return self.problem.dimension <= 3 and not suits_network and not self.problem.bosons

    def identity(self) -> dict[str, Any]:
        """Describe the problem free of spelling and of paths, as `run.json` keeps it."""
        problem = self.problem
        settings = stored_settings(self.config)["problem"]
        given = settings.get("potential", "")
        potentials = [
            describe_file(file) if file else squeezed(one)
            for one, file in zip(given if isinstance(given, list) else [given], problem.data_files or [None])
        ]
        laboratory = problem.laboratory
        beta = _rounded(problem.beta)
        basic = {
            "dimension": problem.dimension,
            "beta": beta[0][0] if len(beta) == 1 else beta,
            "domain": np.column_stack([problem.domain.lower, problem.domain.upper]).tolist(),
            "boundary": ["periodic" if periodic else "dirichlet" for periodic in problem.domain.periodic],
            "potential": potentials if isinstance(given, list) else potentials[0],
            "constants": settings["constants"],
            "units": [float(f"{x:.8g}") for x in (laboratory.length, laboratory.atoms)] if laboratory else [],
        }
        basic |= {key: settings[key] for key in ("particles", "level") if key in settings}
        if problem.is_basic:
            return basic
        terms = {term.name: {key: _rounded(v) for key, v in term.numbers().items()} for term in problem.further_terms}
        constraints = problem.constraints
        rest = {
            "masses": _rounded(problem.masses),
            "populations": _rounded(constraints.targets),
            "odd": list(constraints.odd),
        }
        formulas = {key: squeezed(settings[key]) for key in _FORMULA_KEYS if key in settings}
        if "units" in settings and formulas.keys() & _KEYS_IN_USER_UNITS:
            formulas["formula_units"] = settings["units"]
        return basic | terms | rest | formulas

    def description(self) -> dict[str, str]:
        """Hash each setting, for the ranks to compare."""
        settings = dict(flatten(stored_settings(self.config) | {"problem": self.identity()}))
        if self.scratch:  # which is another folder on each rank
            settings |= {key: Path(value).name for key, value in settings.items() if self.scratch.holds(value)}
        settings |= {f"observables.{one.name}": one.key for one in self.problem.observables}
        return {key: digest(value) for key, value in settings.items()}


def for_the_grid(config: Config) -> Config:
    """Return the config of a command that works on the grid, where `problem.particles` stands for their mean field."""
    return Config(**with_value(explicit_settings(config), "run.engine", "grid")) if config.problem.particles else config


def describe_file(file: Path) -> str:
    """Name a file by its contents, wherever it lies."""
    with file.open("rb") as stream:
        return f"a file with SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()[:16]}"


def squeezed(value: object) -> object:
    """Take the spaces out of all text in a setting."""
    if isinstance(value, list):
        return list(map(squeezed, value))
    if isinstance(value, dict):
        return {key: squeezed(entry) for key, entry in value.items()}
    return "".join(value.split()) if isinstance(value, str) else value


def _rounded(array: Array) -> Any:
    return np.vectorize(lambda x: float(f"{x:.12g}"))(array).tolist()
