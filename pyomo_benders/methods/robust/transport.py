"""The worst expectation of known costs over a Wasserstein ball.

By duality it is the least, over a price α ≥ 0 of distance, of

    radius·α + Σ weight[n]·max_s (cost[s] − α·distance[n, s]).

That is convex and piecewise linear in α, so intersecting two tangents again and again ends at its minimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array


@dataclass(frozen=True)
class Worst:
    """`levels` are the inner maxima at `price`, and `probabilities` give the costs the mean `expectation`."""

    expectation: float
    price: float
    levels: Array
    probabilities: Array


def tolls(price: float, distances: Array) -> Array:
    """The price of each move. A forbidden one stays forbidden at the price 0."""
    return price * distances if price else np.where(np.isinf(distances), np.inf, 0.0)


def worst_expectation(costs: Array, distances: Array, weights: Array, radius: float) -> Worst:
    """The costs are finite, and each sample is at the distance 0 from one of them."""
    rows = np.arange(len(weights))

    def tangent(targets: Array) -> tuple[float, float, Array]:
        """The mean cost and the distance moved if each sample goes to its target."""
        return float(weights @ costs[targets]), float(weights @ distances[rows, targets]), targets

    def best(price: float) -> tuple[float, float, Array]:
        gains = costs - tolls(price, distances)
        return tangent(np.where(gains == gains.max(axis=1, keepdims=True), distances, np.inf).argmin(axis=1))

    far, near, price, share = best(0.0), tangent(np.where(distances == 0, costs, -np.inf).argmax(axis=1)), 0.0, 1.0
    while far[1] > radius:
        price, share = max(0.0, (far[0] - near[0]) / (far[1] - near[1])), (radius - near[1]) / (far[1] - near[1])
        between = best(price)
        rise = between[0] - price * between[1] - (near[0] - price * near[1])
        if rise <= tolerances.LAST_DIGITS * (abs(far[0]) + abs(near[0])) or not near[1] < between[1] < far[1]:
            break
        far, near = (between, near) if between[1] > radius else (far, between)
    probabilities = np.bincount(far[2], share * weights, len(costs)) + np.bincount(
        near[2], (1 - share) * weights, len(costs)
    )
    return Worst(float(probabilities @ costs), price, (costs - tolls(price, distances)).max(axis=1), probabilities)
