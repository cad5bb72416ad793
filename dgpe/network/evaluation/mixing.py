"""Checks on the Markov chains and on the importance sample."""

import numpy as np


def chain_diagnostics(trace: np.ndarray) -> dict[str, float]:
    """Judge the chains by their positions (steps, walkers, d).

    Returns the worst split R-hat and autocorrelation time, in steps, over the axes, and the share of walkers that never
    moved.
    """
    trace = trace.astype(float)
    half = len(trace) // 2
    halves = np.concatenate([trace[:half], trace[half : 2 * half]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    r_hat = np.sqrt((half - 1) / half + between / np.maximum(within, 1e-12 * between + 1e-300))
    centred = trace - trace.mean(axis=(0, 1))
    correlation = (centred[1:] * centred[:-1]).mean(axis=(0, 1)) / np.maximum((centred**2).mean(axis=(0, 1)), 1e-300)
    correlation = np.minimum(correlation, 1 - 1e-6)
    return {
        "r_hat": float(r_hat.max()),
        "autocorrelation_time": float(((1 + correlation) / (1 - correlation)).max()),
        "frozen_share": float((trace == trace[0]).all(axis=(0, 2)).mean()),
    }


def _pareto_shape(excess: np.ndarray) -> float:
    """The estimate of Zhang and Stephens (2009), for sorted values: a mean over the profile likelihood."""
    count = 30 + int(len(excess) ** 0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    likelihoods = len(excess) * (np.log(-rates / shapes) - shapes)
    weights = np.exp(likelihoods - likelihoods.max())
    return np.log1p(-(weights @ rates / weights.sum()) * excess).mean()


def weight_diagnostics(weights: np.ndarray) -> dict[str, float]:
    """Return the effective sample size of importance weights, and the Pareto shape k of their largest fifth."""
    weights = np.nan_to_num(weights / np.nanmax(weights))
    tail = np.sort(weights)[-max(5, len(weights) // 5) :]
    excess = tail[tail > tail[0]] - tail[0]
    shape = _pareto_shape(excess) if len(excess) >= 4 else -1.0
    size = float(weights.sum() ** 2 / (weights**2).sum())
    return {"effective_sample_size": size, "effective_share": size / len(weights), "pareto_k": float(shape)}
