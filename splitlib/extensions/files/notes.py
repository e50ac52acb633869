"""What `load` says of the ways to read a file: at most one message of each kind."""

from collections.abc import Iterable, Mapping

from splitlib.core.checks import listed
from splitlib.core.network import Model
from splitlib.extensions.files.net_rates.reading import Choice, Declaration
from splitlib.extensions.files.net_rates.rooms import Room

_SHOWN = 3
"""A refusal names so many reactions of each kind. Its options cover all of them."""
_CHOICES = {
    Choice.TWO: "Pass irreversible={} for a reaction that should only stop when its rate reaches "
    "zero. These can have a negative rate, so each now runs both forwards and backwards",
    Choice.ONE: "Pass reversible={} for a rate law that is a gain minus a loss. These cannot turn "
    "negative, so each now runs one way, at the rate that is written",
    Choice.BY_SIGN: "Write two reactions for each of {}, or pass by_sign=True. These have no "
    "separate reverse rate, so each now runs by its sign, which understates the noise",
}


def on_minus_signs(
    choices: Mapping[str, Choice | None], declared: Mapping[str, Declaration]
) -> list[str]:
    notes = []
    for choice, text in _CHOICES.items():
        if keys := [key for key in choices if choices[key] == choice]:
            notes.append(f"{text.format(keys)}: {listed(declared[key].where for key in keys)}")
    return notes


def on_pairs(places: Iterable[str]) -> str:
    return (
        "Pass distinct_reactants=True to read X^2 as X * (X - 1), as COPASI does, or "
        "distinct_reactants=False to keep X^2. These take several molecules of a species that "
        "seems to be scarce, where the two differ, "
        f"and their rates are now taken as written: {listed(places)}"
    )


def on_freezing(rooms: Mapping[str, Room], model: Model) -> str:
    """`rooms` has the one that each reaction fills, by how messages name the reaction."""
    places = (f"{where} freezes {_when_full(room, model)}" for where, room in rooms.items())
    return (
        f"Read one way only, {listed(places, _SHOWN)}. Pass it as irreversible if that is a "
        "limit, which the count never passes, or as reversible if its law is a gain minus a loss, "
        "so that the count varies on both sides of it"
    )


def _when_full(room: Room, model: Model) -> str:
    if len(room.weights) > 1:
        return f"once {room.left} is zero"
    ((species, weight),) = room.weights
    return f"{species} at {model.species[species] - room.first / weight:.15g}"


def on_signs(places: Iterable[str]) -> str:
    return (
        f"A law that can be negative has no separate reverse rate in {listed(places, _SHOWN)}. "
        "Running by its sign keeps the mean but understates the noise, so write two reactions if "
        "that matters, or call it irreversible if it should stop at zero"
    )
