"""A small spatial model for the tests of maps and explorers."""

import numpy as np

import splitlib as sl


def outbreak(shape, diffusion=1):
    """Return an epidemic that starts in the first cell of a grid."""
    reactions = {"infection": ("S + I -> 2 I", "S * I / 4"), "removal": ("I ->", "I")}
    infected = np.zeros(shape, int)
    infected.flat[0] = 9
    return sl.spatial(
        sl.Model({"S": 9, "I": 0}, {}, reactions),
        sl.Space.grid(shape),
        diffusion={"S": diffusion, "I": diffusion},
        initial={"I": infected},
    )
