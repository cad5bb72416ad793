"""`dgpe init`: the example configs, which a wheel carries inside the package."""

import shlex
from pathlib import Path

from dgpe.errors import InputError, suggestion

_OPTIONAL = """
# Everything else is derived from the problem; a run's config.toml shows the choices. Often changed:
# [sampling]
# walkers = 4096         # in total, over all devices; more give the network a lower residual
# [refine]
# tolerance = 1e-9       # of the grid's energy
# [run]
# engine = "grid"        # or "network"
# accuracy = 1e-6        # the energy's relative error; the run grows until its error bar meets it
# seed = 0
# starts = 30            # of the grid's search for the lowest state
# max_seconds = 3600     # checkpoint and stop before this much wall time has passed
"""


def _examples() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def listing() -> str:
    """List the examples, each with its first line."""
    titles = {name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in _examples().items()}
    return "\n".join(f"{name:<16}{title}" for name, title in titles.items())


def write(name: str, target: Path) -> str:
    """Copy an example to a new file, and return a line that says how to solve it."""
    if name not in _examples():
        raise InputError(f"There is no example '{name}'. {suggestion(name, _examples())}")
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(_examples()[name].read_text("utf-8") + _OPTIONAL)
    except OSError as error:
        raise InputError(f"Cannot create {target}: {error.strerror}. Choose another file with --out.") from None
    command = "evolve" if "[evolution]" in target.read_text("utf-8") else "run"
    return f"Wrote {target}. Solve it with: dgpe {command} {shlex.join([str(target), '--out', f'runs/{target.stem}'])}"
