"""What makes a search quick must not change what it finds: scouts, the cut box, and the magnetic preconditioner."""

import sys
import time

import numpy as np
import pytest

import dgpe
from dgpe.errors import InputError
from dgpe.grid import magnetic, scouts
from dgpe.grid.basis import Basis
from dgpe.grid.equation import Equation
from dgpe.grid.minimiser import Energy, Minimiser, Orders
from dgpe.grid.placement import Placement
from dgpe.grid.search_box import cut_to_cloud
from dgpe.grid.sharded import ShardedSpace
from dgpe.grid.space import Space
from dgpe.grid.starts import Starts
from dgpe.parallel.mesh import make_mesh
from dgpe.runs.request import Request
from tests.support import Listener, outcome, run_here

VORTICES = {"dimension": 2, "beta": 100, "potential": "r^2/2", "domain": [-9, 9], "rotation": 0.75}
SEARCH = {"problem": VORTICES, "refine": {"tolerance": 1e-6}, "run": {"starts": 5}}


def search_on(cores, folder, monkeypatch):
    """Return its outcome, and the steps that it took over from scouts. It dawdles, so that those get ahead."""
    monkeypatch.setattr("dgpe.runs.grid_adapter.own_cores", lambda: cores)
    monkeypatch.setattr("dgpe.grid.engine._SECONDS_WITHOUT_SCOUTS", 0)
    monkeypatch.setattr(scouts, "_COMMAND", (*scouts._COMMAND[:2], "import os; os.nice = id; " + scouts._COMMAND[2]))
    taken = []
    hand_over = scouts.Scouts.hand_over

    def patient(self, errand, *arguments):
        deadline = time.monotonic() + 20
        while errand in self._scouted and not self._scouted[errand].latest and time.monotonic() < deadline:
            if not any(thread.is_alive() for thread in self._threads):
                break
            time.sleep(0.01)
        report = hand_over(self, errand, *arguments)
        taken.extend(report.rows if report else [])
        return report

    monkeypatch.setattr(scouts.Scouts, "hand_over", patient)
    run_here(SEARCH, folder, Listener())
    return outcome(folder), len(taken)


def test_scouts_change_no_bit_of_a_search_and_may_fail(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path, tmp_path])  # a Path, which imports ignore
    alone, _ = search_on(1, tmp_path / "alone", monkeypatch)
    scouted, taken = search_on(3, tmp_path / "scouted", monkeypatch)
    assert scouted == alone and taken > 50
    monkeypatch.setattr(scouts, "_COMMAND", ("-P", "-c", "raise SystemExit(1)"))
    assert search_on(3, tmp_path / "deserted", monkeypatch) == (alone, 0)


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


def test_a_search_in_a_cut_box_reports_the_state_of_the_whole_box():
    searched = dgpe.refine({"problem": VORTICES | {"rotation": 0.1}, "run": {"starts": 2}})
    resting = dgpe.refine({"problem": {key: value for key, value in VORTICES.items() if key != "rotation"}})
    assert searched.energy.value == pytest.approx(resting.energy.value, abs=1e-9)
    assert searched._state.basis.domain.lengths.tolist() == [18, 18]


def relaxed(objective, space_of, goal, steps=4000):
    problem = Request.read({"problem": VORTICES | {"rotation": 0.97, "beta": 60, "domain": [-10, 10]}}).problem
    space = space_of(Basis(problem.domain, (61, 61)))
    start = Starts(problem, space.basis, 0).numbered(0)
    psi = space.build(lambda rows: space.basis.tabulate(start, rows))
    minimiser = Minimiser.begin(Equation.tabulate(problem, space), Energy(), psi)
    iterates = minimiser.advance(Orders(5.0, 0, 0, 32))
    minimiser.change_preconditioner(objective)
    while len(iterates) < steps and iterates[-1].decrement > goal:
        iterates += minimiser.advance(Orders(5.0, goal, goal, min(32, steps - len(iterates))))
    return np.array([iterate.energy for iterate in iterates])


def test_the_magnetic_preconditioner_leads_to_the_same_minimum():
    usual, turning = (relaxed(objective, Space, 1e-11) for objective in (Energy(), magnetic.TurningEnergy()))
    assert turning[-1] == pytest.approx(usual[-1], abs=1e-7) and (np.diff(turning) < 1e-9).all()


def test_it_takes_the_same_steps_on_slabs(x64):
    spaces = (Space, lambda basis: ShardedSpace(basis, make_mesh()))
    np.testing.assert_allclose(*(relaxed(magnetic.TurningEnergy(), space, 0, steps=40) for space in spaces), rtol=1e-9)


def test_a_limit_for_slabs_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("DGPE_SLABS_ABOVE", "many")
    with pytest.raises(InputError, match="DGPE_SLABS_ABOVE must be a whole number"):
        Placement.on(False, True, True)
