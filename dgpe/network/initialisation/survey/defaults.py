"""Defaults that depend on the problem."""

import numpy as np

from dgpe.config.files import ConfigTree
from dgpe.model.problem import Problem
from dgpe.network.ansatz.structure import Graph
from dgpe.network.initialisation.survey.graphs import find_graph
from dgpe.network.initialisation.survey.scales import Survey
from dgpe.network.settings import Settings
from dgpe.parallel.devices.hardware import Hardware

_STEP_SIZES = {"sobolev": 0.25, "sr": 0.05, "adam": 3e-3}
_STEPS = {"sobolev": 400, "sr": 2000, "adam": 20_000}
_MORE_STEPS_FOR_AN_ACCURACY = 10
_MORE_STEPS_FOR_A_LEVEL = 3
_KEYS_OF_PCG = {"preconditioner", "nystrom_rank", "refresh_every", "pcg_iterations", "pcg_tolerance"}
_QUIET_NODES = 4
_MOST_AXES_FOR_LOBES = 16  # above which the walkers are too few to fit several Gaussians to a level
_SAMPLES_FOR_A_BRANCH = 2**15
_LEAST_TEMPERING = 0.25
_POINTS_PER_GPU = 2**14
_TEMPERING = {2: 0.4, 8: 0.7, 32: 0.8, 64: 0.85}  # by dimension, and interpolated in its logarithm


def derived(settings: Settings, problem: Problem, survey: Survey) -> ConfigTree:
    """Return the defaults that follow from the dimension, the scales and the chosen methods, by section and key."""
    method = settings.optimizer.method
    damping = 0.15 if settings.optimizer.schedule == "paper" else np.clip(4 / problem.dimension, 0.15, 2)
    steps = _STEPS[method] * (1 if settings.level is None else _MORE_STEPS_FOR_A_LEVEL)
    has_lobes = survey.several_wells or (bool(settings.level) and problem.dimension <= _MOST_AXES_FOR_LOBES)
    gram = "implicit" if settings.optimizer.model_fields_set & _KEYS_OF_PCG else "auto"
    defaults: ConfigTree = {
        "ansatz": _ansatz(settings, survey),
        "sampling": _sampling(settings, problem),
        "normalization": {"components": 8 if has_lobes or problem.dimension <= 3 else 1},
        "optimizer": {"step_size": _STEP_SIZES[method], "damping": round(float(damping), 3), "gram": gram},
        "evaluation": {"samples": _samples(settings, problem, survey)},
        "run": {
            "max_steps": steps * (_MORE_STEPS_FOR_AN_ACCURACY if settings.accuracy else 1),
            "tolerance": float(f"{_tolerance(settings, problem) * settings.scales.energy**2:.2g}"),
        },
    }
    if settings.ansatz.kind == "graph":
        on_a_graph = _on_a_graph(problem, find_graph(problem, settings.scales).graph, defaults)
        defaults = {name: keys | on_a_graph.get(name, {}) for name, keys in defaults.items()}
    if settings.level is not None:
        defaults["sampling"]["tempering"] = min(defaults["sampling"]["tempering"], _strongest_tempering(problem))
        if not problem.is_linear:  # the proposal fits a state with nodes less well, and noise in Z is noise in β
            defaults["normalization"]["samples"] = _SAMPLES_FOR_A_BRANCH
    if settings.ansatz.module:  # the frame around it needs no more than its envelope
        defaults["ansatz"] |= {"depth": 1, "quadratic_features": 0, "profiles": 0}
    return defaults


def _strongest_tempering(problem: Problem) -> float:
    """Return that at which half of a Gaussian's walkers count. A level's polynomials need walkers far in the tails."""
    return round(max(1 - (1 - 0.5 ** (2 / problem.dimension)) ** 0.5, _LEAST_TEMPERING), 2)


def _on_a_graph(problem: Problem, graph: Graph, usual: ConfigTree) -> ConfigTree:
    """The equation of a linear problem does not need Z, so a rough one serves in training.

    Each node adds its noise to a step, so many nodes call for more and shorter ones, with more damping.
    """
    noise = float(np.clip(len(graph.axes) / _QUIET_NODES, 1, 2))
    return {
        "ansatz": {
            "width": 12 if graph.is_of_atoms else 18,
            "depth": 2,
            "fourier": "none",
            "overtones": 0,
            "profiles": 0,
        },
        "sampling": {"walkers": 1024, "method": "hmc", "sweeps": 1, "burn_in": 15, "tempering": 0.7, "core_weight": 0},
        "normalization": {"samples": 256} if problem.is_linear else {},
        "evaluation": {"samples": 2**18},
        "optimizer": {"step_size": round(usual["optimizer"]["step_size"] / noise, 4), "damping": noise / 2},
        "run": {"max_steps": round(noise * usual["run"]["max_steps"])},
    }


def for_hardware(hardware: Hardware) -> ConfigTree:
    """Return the defaults that fill GPUs. With fewer points, a step is all launches of kernels, and no quicker."""
    if not hardware.is_gpu:
        return {}
    points = _POINTS_PER_GPU * hardware.devices
    return {"sampling": {"walkers": points}, "normalization": {"samples": 2 * points}}


def _ansatz(settings: Settings, survey: Survey) -> dict[str, str | float]:
    """Up to three dimensions random waves help too. Above, only those of V do, each with its overtones."""
    waves = len(settings.scales.wavevectors)
    size = np.sqrt(np.trace(settings.scales.covariance))
    fourier: dict[str, str | float]
    if settings.dimension <= 3:
        features = 10 if waves <= 3 else 8 * (waves // 8 + 2)  # few counts occur, so that few programs do
        fourier = {"fourier": "trainable", "fourier_features": features, "overtones": 0}
    elif waves:
        fourier = {"fourier": "trainable", "fourier_features": waves, "overtones": 7}
    else:
        fourier = {"fourier": "none", "fourier_features": 16, "overtones": 0}
    profiles = 12 if survey.needs_profiles else 0
    return fourier | {"fourier_bandwidth": float(1 / (2 * np.pi * size)), "profiles": profiles}


def _sampling(settings: Settings, problem: Problem) -> dict[str, str | float]:
    d = problem.dimension
    method = "metropolis" if d <= 3 else "hmc"
    if "method" in settings.sampling.model_fields_set:
        method = settings.sampling.method
    interacts = problem.beta.any() or bool(problem.further_terms)
    tempering = np.interp(np.log2(d), np.log2(list(_TEMPERING)), list(_TEMPERING.values()))
    return {
        "walkers": 1024 if d <= 2 else 2048,
        "method": method,
        "sweeps": 1 if method == "hmc" else 3,
        "tempering": round(float(tempering), 2),
        "core_weight": 0.5 if d > 8 and interacts else 0.0,
    }


def _samples(settings: Settings, problem: Problem, survey: Survey) -> int:
    """A lattice needs a fine grid, and the radial rule needs few points for a round cloud."""
    if problem.dimension == 1:
        return 2**15
    if problem.dimension == 2:
        return 2**18 if settings.scales.wavevectors else 2**17
    is_round = survey.harmonic and not survey.several_wells and not problem.domain.periodic.any()
    return 2**19 if is_round and problem.dimension > 3 else 2**20


def _tolerance(settings: Settings, problem: Problem) -> float:
    """Return the tolerance on the residual, over the square of the energy scale."""
    tolerance = 5e-7
    if problem.attracts:  # which leaves soft modes, in which a small residual is a large error
        tolerance = 3e-8
    elif problem.dimension <= 3 and settings.scales.wavevectors:
        tolerance = 2.5e-7  # the outer wells hold so few walkers that most steps see only part of the residual
    return tolerance * max(1, problem.dimension / 24)
