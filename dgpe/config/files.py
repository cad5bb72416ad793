"""Configs from and to TOML."""

import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from dgpe.config.schema import Config, Section
from dgpe.config.text import UNDECODABLE, plain, read_text
from dgpe.errors import InputError
from dgpe.limits import MAX_CONFIG_BYTES

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
ConfigTree = dict[str, dict[str, Any]]
Overrides = Mapping[str, Any] | Sequence[str]  # values by their dotted keys, or `section.key=value` as typed

# Stands in a stored config for a function that was passed from Python, and so has no file.
UNSTORED_FUNCTION = "<passed from Python>"


def read_config(source: ConfigLike, overrides: Overrides = ()) -> tuple[Config, Path]:
    """Return the config with the overrides applied, and the folder that its paths are relative to."""
    folder = Path.cwd()
    if isinstance(source, Config):
        data = explicit_settings(source)
    elif isinstance(source, Mapping):
        data = dict(source)
    elif isinstance(source, str | os.PathLike):
        data = _read_toml(Path(source))
        folder = Path(source).absolute().parent
    else:
        raise InputError(f"A config is a path, a dict or a dgpe.Config, not {type(source).__name__}.")
    for key, value in by_key(overrides).items():
        data = with_value(data, key, value)
    for key, text in flatten(data):
        if isinstance(text, str) and UNDECODABLE in text:
            raise InputError(f"{key} has characters in an unknown encoding. Save the config as UTF-8.")
    return Config(**data), folder


def by_key(overrides: Overrides) -> dict[str, Any]:
    """Return overrides as values by their dotted keys, in the order in which they apply."""
    if isinstance(overrides, Mapping):
        if wrong := [key for key in overrides if not isinstance(key, str) or "." not in key]:
            raise InputError(f"{wrong[0]!r} is no key of a section. Write its section too, as in 'problem.beta'.")
        return dict(overrides)
    values: dict[str, Any] = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = override.partition("=")
        if not equals or "." not in key:
            raise InputError(f"--set {override}: write section.key=value, such as run.seed=3.")
        values.pop(key.strip(), None)
        values[key.strip()] = parse_value(value)
    return values


def parse_value(text: str) -> Any:
    """Read a TOML value, or else take the text itself: a shell has usually eaten the quotes."""
    try:
        return tomllib.loads(f"value = {plain(text)}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def with_value(data: Mapping[str, Any], dotted_key: str, value: Any) -> dict[str, Any]:
    """Copy a nested dict, with one entry replaced. See `with_entry` for the key."""
    return with_entry(data, dotted_key, lambda _: value)


def with_entry(setting: Any, dotted_key: str, change: Callable[[Any], Any], depth: int = 0) -> Any:
    """Copy some settings, with the entry of a key changed. In a list, a number from 0 picks the entry.

    Flags, sweeps and parameters all name their numbers in this way: `beta.0.1`, `coupling.0.strength`, `constants.w`.
    """
    path = dotted_key.split(".")
    if depth == len(path):
        return change(setting)
    name = path[depth]
    if isinstance(setting, list) and (name.isdecimal() or any(isinstance(entry, Mapping) for entry in setting[:1])):
        if not name.isdecimal() or int(name) >= len(setting):
            example = ".".join([*path[:depth], "0", *path[depth + name.isdecimal() :]])
            raise InputError(f"{dotted_key}: number one of the {len(setting)} entries from 0, as in {example}.")
        index = int(name)
        return [*setting[:index], with_entry(setting[index], dotted_key, change, depth + 1), *setting[index + 1 :]]
    if isinstance(setting, Section):
        return setting.model_copy(update={name: with_entry(vars(setting).get(name), dotted_key, change, depth + 1)})
    table = setting if isinstance(setting, Mapping) else {}
    return {**table, name: with_entry(table.get(name), dotted_key, change, depth + 1)}


def flatten(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of a nested dict, by their dotted keys."""
    for key, value in data.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def explicit_settings(config: Config) -> ConfigTree:
    """Return the keys that were given, without any default."""
    return config.model_dump(exclude_unset=True, exclude_none=True)


def with_defaults(config: Config, defaults: ConfigTree) -> Config:
    """Return the config with `defaults` for the keys that it does not set."""
    given = explicit_settings(config)
    return Config(**{name: defaults.get(name, {}) | given.get(name, {}) for name in defaults | given})


def stored_settings(config: Config) -> ConfigTree:
    """Return every key, as plain data."""
    data = config.model_dump(exclude_none=True)
    for table in (data["problem"], data.get("evolution", {}).get("changes", {})):
        potential = table.get("potential")
        if isinstance(potential, list):
            table["potential"] = [{"function": UNSTORED_FUNCTION} if callable(one) else one for one in potential]
        elif callable(potential):
            table["potential"] = {"function": UNSTORED_FUNCTION}
    for name, observable in data.get("observables", {}).items():
        if callable(observable.get("formula") if isinstance(observable, dict) else observable):
            data["observables"][name] = UNSTORED_FUNCTION
    return data


def to_toml(settings: ConfigTree) -> str:
    """Write TOML text, with each row of numbers on one line."""
    rows = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")
    return rows.sub(lambda match: f"[{' '.join(match[1].split()).rstrip(',')}]", tomli_w.dumps(settings))


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_CONFIG_BYTES)
    for candidate in (text, plain(text)):
        try:
            return tomllib.loads(candidate)
        except RecursionError:
            raise InputError(f"{path} nests its brackets too deeply.") from None
        except ValueError as error:
            finding = str(error)
    place = re.search(r"line (\d+)", finding)
    line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
    raise InputError(f"{path} is not valid TOML: {finding}." + (f"\n    {line}\n{_advice(line)}" if line else ""))


def _advice(line: str) -> str:
    if UNDECODABLE in line:
        return "Save the file as UTF-8."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point and no thousands separator."
    if "\\" in line:
        return "Write paths with forward slashes."
    return "Each line is [section] or key = value, each key once; text and formulas go in quotes; # starts a comment."
