"""`dgpe doctor --solve` must notice a wrong answer. That it passes on real ranks is tested with MPI."""

import numpy as np
import pytest
from scipy.integrate import quad

from dgpe.runs import self_test
from dgpe.runs.adapters.grid import GridAdapter


@pytest.mark.parametrize(("dimension", "surface"), [(3, 4 * np.pi), (4, 2 * np.pi**2)])
def test_the_known_energy_is_that_of_a_quadrature(dimension, surface):
    def integral(power):
        return (
            surface * quad(lambda r: r ** (dimension - 1) * ((1 + r**2 / 4) * np.exp(-(r**2) / 2)) ** power, 0, 12)[0]
        )

    assert self_test.known_problem(dimension)[1] == pytest.approx(5 - 50 * integral(4) / integral(2) ** 2, rel=1e-10)


def test_an_energy_that_is_slightly_off_is_a_fault():
    trial = self_test.TRIALS[0]._replace(adapter=GridAdapter(short=True))
    assert self_test.carry_out(trial)[1] == []
    line, faults = self_test.carry_out(trial._replace(further_problem={"beta": 100.001}))
    assert "ms a step" in line and "Do not trust" in faults[0]
