"""The paper's four models. `docs/paper.md` says which of their values are our assumptions."""

from splitlib.network.reactions import Model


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

    Split as ``["birth", "decay_1"]``, its second group explodes: run it with ``cap=1000``.
    """
    triples = "c * X * (X - 1) * (X - 2)"
    reactions = {
        "birth": ("-> X", "k"),
        "decay_1": ("3 X -> X", f"{triples} / 2"),
        "decay_2": ("3 X -> X", f"{triples} / 2"),
        "growth": ("3 X -> 4 X", triples),
    }
    return Model({"X": x0}, {"k": k, "c": c}, reactions, name="ill-posed")
