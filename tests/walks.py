"""Walks on which something happens to user 0, and walks that follow a tracker's own model."""

import numpy as np
import torch

from unfolded import simulate_walk

EBN0_DB, INTERVAL = 15, 0.01
EVENT, BLOCKED_FRAMES = 10, 20


def accelerating(scenario, frames, walk, acceleration=0.4):
    """White acceleration, integrated in ten steps a frame."""
    rng, step = np.random.default_rng(walk), INTERVAL / 10
    pushes = acceleration * np.sqrt(step) * rng.standard_normal((10 * frames, 6, 3))
    velocities = 1.5 * rng.standard_normal((6, 3)) + pushes.cumsum(0)
    positions = rng.uniform(*np.transpose(scenario.user_region), (6, 3)) + step * velocities.cumsum(0)
    return simulate_walk(scenario, EBN0_DB, frames, walk=walk, positions=positions[::10], velocities=velocities[::10])


def jumping(scenario, frames, walk):
    """By 5 m, in a direction drawn at random."""
    positions = simulate_walk(scenario, EBN0_DB, frames, walk=walk)[1].positions
    way = np.random.default_rng(walk).standard_normal(3)
    positions[EVENT:, 0] += torch.tensor(5 * way / np.linalg.norm(way))
    return simulate_walk(scenario, EBN0_DB, frames, walk=walk, positions=positions)


def blocked(scenario, frames, walk):
    active = torch.ones(frames, 6)
    active[EVENT : EVENT + BLOCKED_FRAMES, 0] = 0
    return simulate_walk(scenario, EBN0_DB, frames, walk=walk, active=active)
