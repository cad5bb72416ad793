"""What ten observables add to a motion of 100 frames, on all cores: the quickest of LAPS runs with and without."""

import time
import tomllib

import numpy as np

import dgpe
from benchmarks.common import motion_case
from benchmarks.speed.figure import Figure
from benchmarks.speed.motion import QUENCH_3D
from benchmarks.speed.waiting import LAPS

TEN = {
    "imbalance": "sign(x)",
    "inside": "abs(x) < 2",
    "place": "x",
    "size": "r^2",
    "spot": "exp(-r^2)",
    "contrast": "cos(2*x)",
    "mean_density": "rho",
    "momentum": "kx",
    "fast": "step(kx - 2)",
    "survival": {"overlap": "initial"},
}


def observables(_):
    cases = {f"`{name}`": tomllib.loads(motion_case(name).read_text()) for name in ("ramp1d", "stirrer2d")}
    for name, config in (cases | {"a 3D quench": QUENCH_3D}).items():
        config = config | {"evolution": config["evolution"] | {"frames": 100}}

        def seconds(section, config=config):
            start = time.perf_counter()
            dgpe.evolve(config | section)
            return time.perf_counter() - start

        seconds({"observables": TEN})  # which compiles
        laps = np.array([(seconds({}), seconds({"observables": TEN})) for _ in range(LAPS)])
        plain, observed = laps.min(axis=0)
        detail = f"{observed:.2f} s, from {plain:.2f} s"
        yield Figure(f"Time with ten observables, {name}", observed / plain, None, 1.1, detail)
