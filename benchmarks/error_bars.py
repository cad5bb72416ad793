"""The scatter of 40 independent evaluations of stored states, over their mean error bar. Exits 1 outside 0.7 to 1.4."""

import argparse
import sys

import numpy as np

from benchmarks.common import header, row
from dgpe.network.estimators.hamiltonian import Hamiltonian
from dgpe.network.measure import Evaluator, freeze
from dgpe.parallel.mesh import make_mesh, numerics
from dgpe.parallel.signals import StopRequest
from dgpe.parallel.watch import Watch
from dgpe.runs.request import Request
from dgpe.runs.solution import read_stored
from dgpe.store.directory import RunDirectory

NAMES = ("energy", "chemical_potential", "kinetic", "potential", "interaction", "mean_square_radius", "residual")


def ratios(directory, samples):
    problem, network = Request.stored_in(directory, False).problem, read_stored(directory, print)[0]
    frozen = freeze(network.frame, network.snapshot, Hamiltonian.of(problem, network.settings.scales))
    evaluator = Evaluator(
        problem, network.wavefunction, samples or network.settings.evaluation.samples, make_mesh(), frozen
    )
    reports = [
        evaluator.measure(frozen, network.snapshot.chains.walkers, s, Watch(StopRequest()), []) for s in range(40)
    ]
    values, errors = np.array([[report.estimates[name] for name in NAMES] for report in reports]).transpose(2, 0, 1)
    return values.std(axis=0, ddof=1) / errors.mean(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=RunDirectory)
    parser.add_argument("--samples", type=int, help="per evaluation; by default the run's")
    arguments = parser.parse_args()
    print(header("run", *NAMES))
    missed = False
    for directory in arguments.runs:
        with numerics():
            found = ratios(directory, arguments.samples)
        print(row(directory.path.name, *found), flush=True)
        missed |= not ((found > 0.7) & (found < 1.4)).all()
    sys.exit(missed)


if __name__ == "__main__":
    main()
