"""What makes a search quick must not change what it finds: the cut box, and the magnetic preconditioner."""

import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.discretisation.placement import Placement
from dgpe.grid.discretisation.sharded import ShardedSpace
from dgpe.grid.discretisation.space import Space
from dgpe.grid.equation import Equation
from dgpe.grid.ground_state.descent import Descent
from dgpe.grid.ground_state.descent_state import Purpose
from dgpe.grid.multistart.search_box import cut_to_cloud
from dgpe.grid.multistart.starts import Starts
from dgpe.grid.solvers import magnetic
from dgpe.grid.solvers.minimiser import Energy, Minimiser, StepLimits
from dgpe.parallel.devices.mesh import make_mesh
from dgpe.runs.identity.request import Request

VORTICES = {"dimension": 2, "beta": 100, "potential": "r^2/2", "domain": [-9, 9], "rotation": 0.75}


@pytest.mark.parametrize(("potential", "is_cut"), [("r^2/2", True), ("r^2/2 - 40*exp(-(x - 8)^2 - y^2)", False)])
def test_the_box_of_a_search_is_cut_only_where_there_is_no_well(potential, is_cut):
    problem = Request.read(
        {"problem": {"dimension": 2, "beta": -1, "potential": potential, "domain": [-10, 10]}}
    ).problem
    basis = Basis(problem.domain, (63, 63))
    density = np.exp(-(basis.axes[0].points ** 2))
    smaller, _ = cut_to_cloud(problem, basis, [density / density.sum()] * 2, 1e-8)
    assert 4 < smaller.domain.upper[1] < 6
    assert smaller.domain.upper[0] < 6 if is_cut else smaller.domain.upper[0] > 8


def test_a_search_in_a_cut_box_reports_the_state_of_the_whole_box(monkeypatch):
    boxes = {purpose: [] for purpose in Purpose}
    end = Descent._end

    def noting(descent, outcome):
        boxes[descent.state.purpose].append(descent.state.basis.domain.lengths.prod())
        end(descent, outcome)

    monkeypatch.setattr(Descent, "_end", noting)
    searched = dgpe.refine({"problem": VORTICES | {"rotation": 0.1}, "run": {"starts": 2}})
    of_starts = boxes[Purpose.IDENTIFY] + boxes[Purpose.ASSESS]
    assert len(of_starts) == 2 and max(of_starts) < 0.7 * 18**2
    resting = dgpe.refine({"problem": {key: value for key, value in VORTICES.items() if key != "rotation"}})
    assert searched.energy.value == pytest.approx(resting.energy.value, abs=1e-9)
    assert searched._state.basis.domain.lengths.tolist() == [18, 18]


def relaxed(objective, space_of, goal, steps=4000):
    problem = Request.read({"problem": VORTICES | {"rotation": 0.97, "beta": 60, "domain": [-10, 10]}}).problem
    space = space_of(Basis(problem.domain, (61, 61)))
    start = Starts(problem, space.basis, 0).numbered(0)
    psi = space.build(lambda rows: space.basis.tabulate(start, rows))
    minimiser = Minimiser.begin(Equation.tabulate(problem, space), Energy(), psi)
    iterates = minimiser.advance(StepLimits(5.0, 0, 0, 32))
    minimiser.change_preconditioner(objective)
    while len(iterates) < steps and iterates[-1].decrement > goal:
        iterates += minimiser.advance(StepLimits(5.0, goal, goal, min(32, steps - len(iterates))))
    return np.array([iterate.energy for iterate in iterates])


def test_the_magnetic_preconditioner_leads_to_the_same_minimum():
    usual, turning = (relaxed(objective, Space, 1e-11) for objective in (Energy(), magnetic.TurningEnergy()))
    assert turning[-1] == pytest.approx(usual[-1], abs=1e-7) and (np.diff(turning) < 1e-9).all()


def test_it_brings_a_sheared_lattice_back_in_fewer_steps():
    """The way from a start is chaotic, and its length with it. That from near a minimum is not."""
    problem = Request.read({"problem": VORTICES | {"rotation": 0.97, "beta": 300, "domain": [-13, 13]}}).problem
    space = Space(Basis(problem.domain, (99, 99)))
    equation = Equation.tabulate(problem, space)

    def descend(objective, psi, steps):
        minimiser = Minimiser.begin(equation, objective, psi)
        limits = StepLimits(5.0, 0, 0, 32)
        energies = [one.energy for _ in range(steps // 32) for one in minimiser.advance(limits, True)]
        return minimiser.psi, np.array(energies)

    lattice, (*_, lowest) = descend(Energy(), space.basis.tabulate(Starts(problem, space.basis, 0).numbered(0)), 2048)
    x, y = np.meshgrid(*(axis.points for axis in space.axes), indexing="ij")
    sheared = lattice * np.exp(1e-3 * (x + 1j * y) ** 2)
    usual, turning = (descend(objective, sheared, 256)[1] for objective in (Energy(), magnetic.TurningEnergy()))
    goal = lowest + (usual[0] - lowest) / 100
    assert 0 < 2 * (turning > goal).sum() < (usual > goal).sum()


def test_it_takes_the_same_steps_on_slabs(x64):
    spaces = (Space, lambda basis: ShardedSpace(basis, make_mesh()))
    np.testing.assert_allclose(*(relaxed(magnetic.TurningEnergy(), space, 0, steps=40) for space in spaces), rtol=1e-9)


def test_a_limit_for_slabs_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "many")
    with pytest.raises(InputError, match="DGPE_SLABS_ABOVE must be a whole number"):
        Placement.on(False, True, True)
