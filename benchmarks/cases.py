"""The models that are timed."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import splitlib as sl


@dataclass(frozen=True)
class Case:
    name: str
    model: sl.Model
    t_end: float
    n: int
    points: int = 11
    file: Path | None = None  # if given, the peers read this SBML file as it is

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.t_end, self.points)

    def run(self, method: sl.Lie | None = None, h: float = 0, threads: int = 1) -> xr.DataArray:
        return sl.simulate(
            self.model, self.times, method, h=h, n=self.n, seed=1, threads=threads, progress=False
        )


def vilar() -> sl.Model:
    """The oscillator of Vilar, Kueh, Barkai and Leibler, PNAS 99 (2002), 5988–5992."""
    reactions = [
        ("Da + A -> Dpa", "Da * A"),
        ("Dr + A -> Dpr", "Dr * A"),
        ("Dpa -> Da + A", "50 * Dpa"),
        ("Dpr -> Dr + A", "100 * Dpr"),
        ("Da -> Da + Ma", "50 * Da"),
        ("Dr -> Dr + Mr", "0.01 * Dr"),
        ("Dpa -> Dpa + Ma", "500 * Dpa"),
        ("Dpr -> Dpr + Mr", "50 * Dpr"),
        ("Ma -> Ma + A", "50 * Ma"),
        ("Mr -> Mr + R", "5 * Mr"),
        ("A + R -> C", "2 * A * R"),
        ("C -> R", "C"),
        ("Ma ->", "10 * Ma"),
        ("Mr ->", "0.5 * Mr"),
        ("A ->", "A"),
        ("R ->", "0.2 * R"),
    ]
    species = {"Da": 1, "Dr": 1} | dict.fromkeys(["Dpa", "Dpr", "Ma", "Mr", "A", "R", "C"], 0)
    return sl.Model(species, {}, {f"r{i}": reaction for i, reaction in enumerate(reactions)})


def ring(size: int) -> sl.Model:
    hops = {f"r{i}": (f"X{i} -> X{(i + 1) % size}", f"k * X{i}") for i in range(size)}
    return sl.Model({f"X{i}": 10 for i in range(size)}, {"k": 1}, hops)


def cases() -> list[Case]:
    found = [
        Case("Birth–death, 10⁵ paths", sl.models.birth_death(), 100, 10**5),
        Case("Vilar, 256 paths", vilar(), 200, 256),
        Case("Vilar, one path", vilar(), 200, 1),
        Case("Ring of 1,000 hops, 64 paths", ring(1000), 10, 64),
    ]
    folder = Path(os.environ.get("SPLITLIB_TEST_DATA", ""), "models")
    file = folder / "BIOMD0000000286.xml"
    if file.exists():  # its irradiation begins at t = 3600, and not every peer has such steps
        found.append(Case("BIOMD 286 (93 reactions), 128 paths", sl.load(file), 3500, 128))
    # The events of BIOMD 188 are at t = 3600 and 3660.
    for number, t_end, n in (12, 1000, 32), (188, 5400, 64):
        file = folder / f"BIOMD{number:010}.xml"
        if file.exists():
            name = f"BIOMD {number} as published, {n} paths"
            found.append(Case(name, sl.load(file), t_end, n, file=file))
    return found
