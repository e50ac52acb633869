"""The paper's four models, and three on which leaping pays.

`docs/paper.md` says which values of the first four are our assumptions.
"""

from splitlib.core.network import Model


def birth_death(k: float = 5.0, mu: float = 0.05, x0: int = 50) -> Model:
    """Births at rate k and deaths at rate μx (section 4.2). Split it as ``["birth"]``."""
    reactions = {"birth": ("-> X", "k"), "death": ("X ->", "mu * X")}
    return Model({"X": x0}, {"k": k, "mu": mu}, reactions, name="birth–death")


def dimerization(k: float = 5.0, nu: float = 2.5e-4, x0: int = 50) -> Model:
    """Births at rate k, and pairs lost at rate νx(x − 1) (section 4.3). Split it as ``["birth"]``.

    The default ν is μ²/(2k), which gives about the equilibrium mean of `birth_death`.
    """
    reactions = {"birth": ("-> X", "k"), "dimerization": ("2 X ->", "nu * X * (X - 1)")}
    return Model({"X": x0}, {"k": k, "nu": nu}, reactions, name="dimerization")


def bimolecular(k1: float = 1.0, k2: float = 1e-3, x0: int = 0, y0: int = 0) -> Model:
    """Two species that annihilate (section 4.4). Split it as ``["birth_x", "birth_y"]``."""
    reactions = {
        "birth_x": ("-> X", "k1"),
        "birth_y": ("-> Y", "k1"),
        "annihilation": ("X + Y ->", "k2 * X * Y"),
    }
    return Model({"X": x0, "Y": y0}, {"k1": k1, "k2": k2}, reactions, name="bimolecular")


def ill_posed(k: float = 10.0, c: float = 1.0, x0: int = 10) -> Model:
    """A dissipative cubic model (section 4.5).

    Split as ``["birth", "decay_1"]``, its second group has infinite variance: pass ``cap=1000``.
    """
    triples = "c * X * (X - 1) * (X - 2)"
    reactions = {
        "birth": ("-> X", "k"),
        "decay_1": ("3 X -> X", f"{triples} / 2"),
        "decay_2": ("3 X -> X", f"{triples} / 2"),
        "growth": ("3 X -> 4 X", triples),
    }
    return Model({"X": x0}, {"k": k, "c": c}, reactions, name="ill-posed")


def gene() -> Model:
    """Gene expression, from Anderson and Higham, Multiscale Model. Simul. 10 (2012), 146.

    Its fast reactions are ``["translate", "dimerize", "decay"]``.
    """
    reactions = {
        "transcribe": ("-> M", "k"),
        "translate": ("M -> M + P", "k_translate * M"),
        "dimerize": ("2 P -> D", "k_dimerize * P * (P - 1)"),
        "degrade": ("M ->", "k_degrade * M"),
        "decay": ("P ->", "k_decay * P"),
    }
    rates = {"k": 25, "k_translate": 1000, "k_dimerize": 1e-3, "k_degrade": 0.1, "k_decay": 1}
    return Model({"M": 0, "P": 0, "D": 0}, rates, reactions, name="gene")


def virus() -> Model:
    """A virus in a cell, from Srivastava and others, J. Theor. Biol. 218 (2002), 309.

    It has templates T, genomes G, structural protein S and virions V. Its fast reactions are
    ``["express", "decay"]``.
    """
    reactions = {
        "copy": ("T -> T + G", "k_copy * T"),
        "convert": ("G -> T", "k_convert * G"),
        "express": ("T -> T + S", "k_express * T"),
        "lose": ("T ->", "k_lose * T"),
        "decay": ("S ->", "k_decay * S"),
        "assemble": ("G + S -> V", "k_assemble * G * S"),
    }
    rates = {"k_copy": 1, "k_convert": 0.025, "k_express": 1000, "k_lose": 0.25, "k_decay": 2}
    rates["k_assemble"] = 7.5e-6
    return Model({"T": 10, "G": 0, "S": 0, "V": 0}, rates, reactions, name="virus")


def epidemic(population: int = 10**6, infected: int = 10) -> Model:
    """An SIR epidemic with a reproduction number of 3. Both of its reactions are fast."""
    reactions = {"infect": ("S + I -> 2 I", "beta * S * I"), "recover": ("I -> R", "gamma * I")}
    rates = {"beta": 0.3 / population, "gamma": 0.1}
    return Model({"S": population, "I": infected, "R": 0}, rates, reactions, name="epidemic")
