"""Pydantic's findings, put in terms of the config file."""

import re
import reprlib
from difflib import get_close_matches

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dgpe.config.text import POSITION
from dgpe.errors import suggestion

# Where a number that depends on the position belongs.
_FOR_A_FORMULA = {
    "problem.beta": '. Give an interaction that varies as problem.local_energy, such as "g*tanh(x)*rho^2/2"',
    "problem.dipolar.strength": ". Give another dependence on the distance as problem.pair_potential",
}


def explain(error: ValidationError, known: list[str]) -> str:
    """Write a line for each key that is at fault. `known` are the dotted names of all sections and keys."""
    lines: dict[str, str] = {}
    # A value that fits no member of a union gives a finding per member; the deepest one is the informative one.
    for finding in sorted(error.errors(), key=lambda finding: -len(finding["loc"])):
        key = _dotted(finding, known)
        if not any(other == key or other.startswith(key + ".") for other in lines):
            lines[key] = _sentence(key, finding, known)
    return "\n".join(lines.values())


def _without_name(key: str) -> str:
    """The keys of an observable are the same whatever its name."""
    return re.sub(r"^observables\.[^.]+\.", "observables.", key)


def _dotted(finding: ErrorDetails, known: list[str]) -> str:
    parts: list[str] = []
    for part in finding["loc"]:
        if _without_name(".".join([*parts, str(part)])) in known or parts in (
            ["problem", "constants"],
            ["observables"],
        ):
            parts.append(str(part))
    if finding["type"] == "extra_forbidden":
        parts.append(str(finding["loc"][-1]))
    return ".".join(parts)


def _sentence(key: str, finding: ErrorDetails, known: list[str]) -> str:
    if finding["type"] == "missing" and key.startswith("problem.coupling."):
        return f'{key} is missing. Each [[problem.coupling]] needs a matrix, such as "sigma_x", and a strength.'
    if finding["type"] == "missing" and key == "evolution.duration":
        return f'{key} is missing. Give a number, or a time such as "50 ms".'
    if finding["type"] == "missing":
        return f"{key} is missing. `dgpe init` writes an example config."
    if finding["type"] == "extra_forbidden":
        return f"{key} is not a config key. {_nearest(_without_name(key), known)}"
    reason = re.sub(r"^(Input |Value error, )", "", finding["msg"])
    if finding["type"] == "model_type":
        reason = f"should be a section, [{key}]"
    if re.fullmatch(r"observables\.[^.]+", key):
        reason = 'should be a formula in quotes, such as "sign(x)", or a table such as { overlap = "initial" }'
    if finding["type"] == "string_type" and re.search(r"(mass|scattering_lengths?|frequencies|dipolar.length)$", key):
        reason = 'should be a number with its unit, in quotes, such as "100.4 a0" or "50 Hz"'
    if isinstance(finding["input"], str) and re.search(rf"\b{POSITION}\b", finding["input"]):
        reason += _FOR_A_FORMULA.get(key, "")
    return f"{key} = {reprlib.repr(finding['input'])}: {reason}."


def _nearest(key: str, known: list[str]) -> str:
    section, _, name = key.rpartition(".")
    siblings = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == section]
    elsewhere = [other for other in known if other.endswith("." + name)]
    if elsewhere and not get_close_matches(name, siblings, cutoff=0.8):
        return f"It belongs under [{elsewhere[0].rpartition('.')[0]}]."
    return suggestion(name, siblings)
