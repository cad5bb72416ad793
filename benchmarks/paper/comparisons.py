"""The experiments of the paper's main text. Each yields a header and then rows."""

import itertools
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np

import dgpe
from benchmarks.common import REFERENCES, case_file
from benchmarks.norm_dnn import train_norm_dnn
from benchmarks.paper.lab import TINY, yardstick
from dgpe.config.files import read_config

ADAPTIVE = 'optimizer.schedule="adaptive"'


def _errors(training):
    return yardstick(training.case).errors(training.log_psi)


def _curve(training):
    return np.cumsum(training.step_seconds), [one.averages.residual for one in training.diagnostics]


def _tuned(training, seconds, step_sizes, dampings):
    """The training, after `seconds` with the rates that give the least density error."""
    trials = []
    for rates in itertools.product(step_sizes, dampings):
        error = _errors(training.restart(*rates).run(seconds=seconds))[2]
        trials.append((np.nan_to_num(error, nan=np.inf), dict(vars(training))))
    vars(training).update(min(trials, key=lambda trial: trial[0])[1])
    return training


@cache
def _with_the_papers_network(lab, case):
    training = lab.training(case, reduced=False).run(lab.pick(3, 100 if case == "lattice2d" else 25, 100))
    return len(training.diagnostics), training.seconds, _errors(training)


def errors(lab):
    yield "case", "steps", "seconds", "energy", "μ", "density"
    for case in lab.some("wide-lattice2d", "lattice2d", "harmonic2d", "lattice3d"):
        steps, seconds, found = _with_the_papers_network(lab, case)
        yield case, steps, seconds, *found


def norm_dnn(lab):
    """Both get the same wall time; norm-DNN gets it once for each of two learning rates."""
    yield "case", "method", "steps", "seconds", "energy", "density"
    for case, side in lab.some(("wide-lattice2d", 64), ("lattice3d", lab.pick(8, 24, 39))):
        steps, seconds, (energy, _, density) = _with_the_papers_network(lab, case)
        yield case, "Sobolev", steps, seconds, energy, density
        rates, stick = (1e-3, 1e-2), yardstick(case)
        trials = [(stick.errors(f), count) for f, count in train_norm_dnn(stick.problem, side, seconds, rates)]
        ((energy, _, density), count), rate = min(zip(trials, rates))
        yield case, f"norm-DNN, rate {rate:g}", count, seconds, energy, density


def costs(lab):
    yield "method", "steps", "seconds", "PCG iterations", "density", "residual", "GB"
    variants = {
        "Nyström, implicit": (),
        "no preconditioner": ("optimizer.preconditioner=none",),
        "block-Jacobi, explicit": ("optimizer.preconditioner=block_jacobi", "optimizer.gram=explicit"),
        "dense solve": ("optimizer.gram=dense",),
    }
    curves, budget = {}, None

    def described(name, training):
        curves[name] = _curve(training)
        effort = len(training.diagnostics), training.seconds, training.iterations or ""
        return name, *effort, _errors(training)[2], training.residual, training.gigabytes

    for name, overrides in lab.some(*variants.items()):
        training = lab.training("lattice2d", *overrides).run(lab.pick(3, 40, 100))
        budget = budget or training.seconds
        yield described(name, training)
    adam = _tuned(lab.training("lattice2d", "optimizer.method=adam", ADAPTIVE), budget, (1e-3, 3e-3, 1e-2), [1])
    yield described(f"Adam, rate {adam.rates[0]:g}", adam)
    lab.curves("costs", "seconds", "residual", {"lattice2d": curves})


def against_sr(lab):
    """SR gets the same wall time, with the best of four step sizes and dampings."""
    yield "case", "method", "steps", "seconds", "density", "residual"
    panels = {}
    for case in lab.some("lattice2d", "harmonic2d"):
        sobolev = lab.training(case).run(lab.pick(3, 40, 100))
        sr = _tuned(lab.training(case, "optimizer.method=sr", ADAPTIVE), sobolev.seconds, (0.05, 0.2), (0.2, 2))
        trainings = {"Sobolev": sobolev, "SR, step {:g}, damping {:g}".format(*sr.rates): sr}
        panels[case] = {name: _curve(training) for name, training in trainings.items()}
        for name, training in trainings.items():
            yield case, name, len(training.diagnostics), training.seconds, _errors(training)[2], training.residual
    lab.curves("against_sr", "seconds", "residual", panels)


def adis_against_grid(lab):
    yield "rule for Z", "points", "seconds", "μ", "density"
    grid = ("normalization.method=grid", f"normalization.samples={lab.pick(10, 50, 100) ** 3}")
    for overrides in lab.some((), grid):
        training = lab.training("lattice3d", *overrides).run(lab.pick(3, 40, 100))
        yield (
            training.config.normalization.method,
            training.steps.rule_layout.count,
            training.seconds,
            *_errors(training)[1:],
        )


def warm_start(lab):
    """The grid solver from a default network after 20 steps, and from cold."""
    yield "start", "iterations", "first energy error", "last energy error"
    overrides = ["run.max_steps=20", "run.tolerance=0", *lab.pick(TINY, (), ())]
    exact, curves = REFERENCES["lattice3d"]["energy"], {}
    with TemporaryDirectory() as folder:
        dgpe.solve(read_config(case_file("lattice3d"), overrides)[0], folder)
        for name, source in {"network": folder, "cold": case_file("lattice3d")}.items():
            history = dgpe.refine(source).history
            curves[name] = history["step"], np.abs(history["energy"] / exact - 1)
            yield name, len(history["step"]), *curves[name][1][[0, -1]]
    lab.curves("warm_start", "iteration, over all grids", "energy error", {"lattice3d": curves})


def dimensions(lab):
    """Each step takes the same number of PCG iterations, so that the times compare like with like."""
    yield "d", "P", "steps", "seconds per step", "GB", "residual", "virial ratio"
    fixed = ("optimizer.pcg_tolerance=0", f"optimizer.pcg_iterations={lab.pick(5, 10, 30)}")
    for d in lab.some(4, 8, 5, 6, 7):
        training = lab.training(f"coupled{d}d", *fixed, reduced=False).run(lab.pick(3, 10, 200))
        energy, mu, residual, kinetic = map(float, training.diagnostics[-1].averages)
        virial = (2 * kinetic + d * (mu - energy)) / (2 * (2 * energy - mu - kinetic))
        steps = len(training.diagnostics)
        yield (
            d,
            training.steps.wavefunction.size,
            steps,
            training.seconds / steps,
            training.gigabytes,
            residual,
            virial,
        )
