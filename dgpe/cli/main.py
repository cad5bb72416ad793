"""The commands and their arguments. Heavy modules are imported only by the command that needs them."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dgpe import __version__
from dgpe.cli import process
from dgpe.cli.display import print_result
from dgpe.limits import FEWEST_SAMPLES, MOST_SAMPLES
from dgpe.parallel.launch.xla_flags import shorten_compilation
from dgpe.parallel.process.memory import keep_freed_memory

app = typer.Typer(
    help="Ground states, modes and motion of the Gross-Pitaevskii equation.\n\n"
    "Exit status: 0 finished, 1 failed or diverged, 2 bad input, 75 stopped with a checkpoint.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A TOML file.")]
Directory = Annotated[Path, Argument(metavar="DIR", help="A run directory.")]
Out = Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder to write to.")]
Overrides = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, as in run.seed=3.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
RunCode = Annotated[bool, Option("--run-code", help="Allow running the potential's Python file kept in the run.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dgpe {__version__}")
        raise typer.Exit()


@app.callback()
def _options(_: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    pass


@app.command()
def run(
    config: ConfigFile,
    out: Out,
    overrides: Overrides = None,
    start_from: Annotated[Path | None, Option(metavar="DIR", help="Start from this run's state.")] = None,
    profile: Annotated[bool, Option("--profile", help="Print the time per phase; trace the network.")] = False,
    json: Json = False,
) -> None:
    """Solve a problem. The same command again resumes."""
    stop, progress = process.begin_job()
    extra = [f"run.start_from={start_from.absolute()}"] if start_from else []
    from dgpe.runs import solve
    from dgpe.runs.identity.request import Request

    request = process.read_request(lambda: Request.read(config, [*(overrides or []), *extra], out), out)
    process.end_job(print_result(solve.run(request, out, stop, progress, profile), json, progress))


@app.command()
def evaluate(
    directory: Directory,
    samples: Annotated[
        int | None, Option(min=FEWEST_SAMPLES, max=MOST_SAMPLES, help="By default, four times the run's.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Another seed gives an independent measurement.")] = None,
    run_code: RunCode = False,
    json: Json = False,
) -> None:
    """Measure the stored state again. With more samples than before, this updates result.json."""
    progress = process.join()
    from dgpe.runs.evaluate import evaluate

    print_result(evaluate(directory, samples, seed, run_code, progress), json, progress)
    process.end_job(0)


@app.command()
def refine(
    source: Annotated[Path, Argument(metavar="DIR|CONFIG", help="A run to start from, or a config to solve cold.")],
    out: Out,
    overrides: Overrides = None,
    run_code: RunCode = False,
    json: Json = False,
) -> None:
    """Solve on a grid, to about nine digits: the tool of choice for up to three dimensions."""
    stop, progress = process.begin_job()
    from dgpe.runs import solve
    from dgpe.runs.adapters.grid import GridAdapter

    request = process.read_request(lambda: solve.refinement(source, overrides or [], out, run_code), out)
    result = solve.run(request, out, stop, progress, adapter=GridAdapter(short=True))
    process.end_job(print_result(result, json, progress))


@app.command()
def modes(
    source: Annotated[Path, Argument(metavar="DIR|CONFIG", help="The run of a state, or a config to solve first.")],
    out: Out,
    overrides: Overrides = None,
    run_code: RunCode = False,
    json: Json = False,
) -> None:
    """Find a state's Bogoliubov modes, and whether it is stable. The same command again resumes."""
    stop, progress = process.begin_job()
    keep_freed_memory(of_any_size=True)
    from dgpe.runs import solve
    from dgpe.runs.adapters.modes import ModesAdapter

    request = process.read_request(lambda: solve.modes_request(source, overrides or [], out, run_code), out)
    process.end_job(print_result(solve.run(request, out, stop, progress, adapter=ModesAdapter()), json, progress))


@app.command()
def evolve(
    config: ConfigFile,
    out: Out,
    overrides: Overrides = None,
    start_from: Annotated[Path | None, Option(metavar="DIR", help="Take this run's state as the first.")] = None,
    json: Json = False,
) -> None:
    """Follow a state in real time, as the config's [evolution] says. The same command again resumes."""
    stop, progress = process.begin_job()
    extra = [f"run.start_from={start_from.absolute()}"] if start_from else []
    from dgpe.runs import solve
    from dgpe.runs.adapters.evolution import EvolutionAdapter

    request = process.read_request(lambda: solve.evolution_request(config, [*(overrides or []), *extra], out), out)
    process.end_job(print_result(solve.run(request, out, stop, progress, adapter=EvolutionAdapter()), json, progress))


@app.command()
def sweep(
    config: ConfigFile,
    out: Out,
    parameter: Annotated[list[str], Option(metavar="KEY", help="Such as problem.beta. Repeat it for further keys.")],
    values: Annotated[list[str], Option(help="Those of each key, separated by commas: 10,20,50.")],
    overrides: Overrides = None,
    cold: Annotated[bool, Option("--cold", help="Start each run afresh, not from its neighbour.")] = False,
) -> None:
    """Solve for all values of one key or more, into sweep.csv and sweep.png. The same command again resumes."""
    stop, progress = process.begin_job()
    process.join()
    from dgpe.runs.sweeps.sweep import run_sweep
    from dgpe.views.sweep_plot import plot_sweep

    table, status = run_sweep(config, overrides or [], parameter, values, out, cold, stop, progress, plot_sweep)
    if process.is_first_rank():
        print(table, end="")
    process.end_job(status)


@app.command()
def status(directory: Directory) -> None:
    """Show how far a run is, also while it runs."""
    from dgpe.cli.status import describe_run

    print(describe_run(directory))


@app.command()
def plot(
    directories: Annotated[list[Path], Argument(metavar="DIR...", help="Runs. Several are overlaid.")],
    out: Annotated[Path | None, Option("--out", "-o", help="A .png, .pdf or .gif. By default DIR/plot.png.")] = None,
) -> None:
    """Draw a state with its modes or its motion on one sheet, or the film of a motion."""
    from dgpe.views.sheet import plot_runs

    print(plot_runs(directories, out or directories[0] / "plot.png"))


@app.command()
def export(
    directory: Directory,
    out: Annotated[
        Path | None, Option("--out", "-o", help="A .h5, .npz or .vtk file. By default DIR/export.h5.")
    ] = None,
    points: Annotated[str | None, Option(help="Grid points per axis: 128, or 128,64.")] = None,
    axes: Annotated[str | None, Option(help="The axes of a slice, such as x,z or x1,x5.")] = None,
    at: Annotated[list[str] | None, Option(metavar="AXIS=VALUE", help="Where the slice cuts another axis.")] = None,
    samples: Annotated[int, Option(min=0, max=10**8, help="Also write this many points drawn from the density.")] = 0,
    seed: Annotated[int, Option(min=0, help="For the samples.")] = 0,
) -> None:
    """Write psi on a grid or a slice, with its coordinates."""
    from dgpe.views.export import export_run

    for path in export_run(directory, out or directory / "export.h5", points, axes, at or [], samples, seed):
        print(path)


@app.command()
def init(
    example: Annotated[str, Argument(help="The example to copy; see --list.")] = "lattice2d",
    out: Annotated[Path | None, Option("--out", "-o", help="The file to write. By default EXAMPLE.toml.")] = None,
    list_: Annotated[bool, Option("--list", help="List the examples.")] = False,
) -> None:
    """Write a commented config to start from."""
    from dgpe.cli import examples

    print(examples.listing() if list_ else examples.write(example, out or Path(f"{example}.toml")))


@app.command()
def doctor(
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder to check.")] = Path(),
    solve: Annotated[bool, Option("--solve", help="Also solve known problems on both engines, for a minute.")] = False,
) -> None:
    """Check ranks, devices, the network and the output folder. Launch it as you would a run."""
    process.join()
    from dgpe.parallel.launch.doctor import examine
    from dgpe.store.checkpoints import rehearse

    lines, faults = examine(out, rehearse)
    process.print_once(*lines)
    if solve:
        from dgpe.runs import self_test

        for trial in self_test.TRIALS:
            line, of_trial = self_test.carry_out(trial)
            process.print_once(line)
            faults += of_trial
    process.print_once(*([f"PROBLEM: {fault}" for fault in faults] or ["No problem found."]))
    process.end_job(1 if faults else 0)


def main() -> None:
    """Run the command line, in a process that is dgpe's own."""
    shorten_compilation()
    with process.reporting_failures():
        app(prog_name="dgpe")
