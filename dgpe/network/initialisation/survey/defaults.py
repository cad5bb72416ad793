"""Defaults that depend on the problem."""

from typing import Any

import numpy as np

from dgpe.model.problem import Problem
from dgpe.network.initialisation.survey.scales import Survey
from dgpe.network.settings import Settings


def derived(settings: Settings, problem: Problem, survey: Survey) -> dict[str, dict[str, Any]]:
    """Return the defaults that follow from the dimension, the scales and the chosen methods, by section and key."""
    d = problem.dimension
    scales = settings.scales
    low = problem.dimension <= 3
    interacts = problem.beta.any() or not all(term.is_basic for term in problem.terms)
    waves = len(scales.wavevectors)
    size = np.sqrt(np.trace(scales.covariance))
    sampling = settings.sampling
    method = sampling.method if "method" in sampling.model_fields_set else "metropolis" if low else "hmc"
    optimizer = settings.optimizer.method
    # Attraction leaves soft modes, in which a small residual is a large error. A lattice's outer wells hold so few
    # walkers that most steps see only part of the residual.
    tolerance = 3e-8 if problem.attracts else 2.5e-7 if low and waves else 5e-7
    # The evaluation's radial rule needs few points for a round cloud, and a lattice needs a fine grid.
    round_cloud = survey.harmonic and not survey.several_wells and not problem.domain.periodic.any()
    samples = {1: 2**15, 2: 2**18 if waves else 2**17, 3: 2**20}.get(d, 2**19 if round_cloud else 2**20)
    steps = {"sobolev": 400, "sr": 2000, "adam": 20_000}[optimizer] * (10 if settings.accuracy else 1)
    return {
        "ansatz": {
            "fourier": "trainable" if low or waves else "none",
            # Few counts occur, so that few programs do.
            "fourier_features": (10 if waves <= 3 else 8 * (waves // 8 + 2)) if low else waves or 16,
            "fourier_bandwidth": float(1 / (2 * np.pi * size)),
            "overtones": 7 if waves and not low else 0,
            "profiles": 12 if d > 8 and not survey.harmonic else 0,
        },
        "sampling": {
            "walkers": 1024 if d <= 2 else 2048,
            "method": method,
            "sweeps": 1 if method == "hmc" else 3,
            "tempering": round(float(np.interp(np.log2(d), [1, 3, 5, 6], [0.4, 0.7, 0.8, 0.85])), 2),
            "core_weight": 0.5 if d > 8 and interacts else 0.0,
        },
        "normalization": {"components": 8 if low or survey.several_wells else 1},
        "optimizer": {
            "step_size": {"sobolev": 0.25, "sr": 0.05, "adam": 3e-3}[optimizer],
            "damping": 0.15 if settings.optimizer.schedule == "paper" else round(float(np.clip(4 / d, 0.15, 2)), 3),
        },
        "evaluation": {"samples": samples},
        "run": {
            "max_steps": steps,
            "tolerance": float(f"{tolerance * max(1, d / 24) * scales.energy**2:.2g}"),
        },
    }
