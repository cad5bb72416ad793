"""What both engines say about a level, and about the branch that leads from it to the state with all atoms."""

from dgpe.model.results.report import Ending

CUT_SHORT = "The steps ran out before the level was found. Raise run.max_steps and run the command again."


def share_of_atoms(atoms: float) -> str:
    """Write a share as a percentage."""
    return f"{100 * atoms:.4g}%"


def degenerate_start(level: int) -> Ending:
    """End a run whose branch has no one state to begin from."""
    return Ending(
        "diverged",
        f"level {level} of the linear equation is degenerate, so it does not say which state the interactions lead "
        "to. Break the symmetry a little, or choose one with problem.odd",
    )


def about_degeneracy(level: int, gap: float) -> str:
    """Warn that a level lies within this gap of another."""
    return (
        f"Level {level} is degenerate, to within {gap:.0e}. The energies hold, but ψ and all that is measured of it "
        "belong to one of many combinations. problem.odd can choose among them."
    )


def about_bifurcations(places: list[float]) -> str:
    """Warn of the branches that leave the state's at these shares of the atoms."""
    return (
        f"Other branches leave this one at about {', '.join(map(share_of_atoms, places))} of these atoms. It goes "
        "straight on, as a symmetry allows. In a slightly asymmetric trap the level may become another state."
    )
