"""Decide whether each rate law is one channel or two. `docs/model-files.md` states the rule."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from splitlib._checks import unknown
from splitlib.files.net_rates.trials import Room, Trials, Values, negative_states
from splitlib.network.expression import TIME, evaluate
from splitlib.network.reactions import Model, Reaction, negative_rate_remedy


@dataclass(frozen=True)
class Declaration:
    """What a file says of a reaction, beyond what a `Reaction` holds."""

    where: str
    """How messages name it."""
    reversible: bool
    reactants: Collection[str]
    """Boundary species are among these, and among the products."""
    products: Collection[str]


def into_channels(
    model: Model,
    declared: Mapping[str, Declaration],
    *,
    irreversible: Collection[str],
    reversible: Collection[str],
) -> tuple[Model, list[str]]:
    """Return the model with each net rate as two channels, and what the user should be told."""
    for option, keys in ("irreversible", irreversible), ("reversible", reversible):
        for key in keys:
            if key not in model.reactions:
                raise ValueError(f"{option}: " + unknown("reaction", key, model.reactions))
    if both := sorted(set(irreversible) & set(reversible)):
        raise ValueError(f"{declared[both[0]].where} is named as reversible and as irreversible")
    trials = Trials(model)
    doubtful = [
        key
        for key, reaction in model.reactions.items()
        if key in reversible
        or trials.can_be_negative(reaction.propensity)
        or trials.hides_a_sign(reaction.propensity)
    ]
    if not doubtful:
        return model, []
    from splitlib.files.net_rates.reading import Reading  # sympy is slow to import

    readings = {key: Reading(key, model, declared[key], trials) for key in doubtful}
    # Take every room to hold, and let go of those that some channel can overfill.
    rooms = {room for reading in readings.values() for room in reading.whole.rooms}
    while True:
        channels: dict[str, Reaction] = {}
        for key, reaction in model.reactions.items():
            if key not in readings:
                channels[key] = reaction
            elif key in irreversible:
                channels |= readings[key].stopping()
            elif key in reversible:
                channels |= readings[key].forced(rooms)
            else:
                channels |= readings[key].decide(rooms)
        assumed = rooms.union(*(reading.rooms for reading in readings.values())) - trials.passed
        passed = {x for x in assumed if _overfilled(x, assumed, channels.values(), trials)}
        if not passed:
            break
        trials.passed |= passed
        rooms -= passed
    result = model.with_channels(channels)
    suspects = [key for key, reading in readings.items() if reading.suspect]
    if found := negative_states(result, suspects):
        key, state = next(iter(found.items()))
        raise ValueError(
            f"{declared[key].where}: its rate turns negative, as at {state}, and does not separate "
            f"into a forward and a reverse rate. {negative_rate_remedy(key)}"
        )
    return result, [reading.note for reading in readings.values() if reading.note]


def _overfilled(
    room: Room, rooms: set[Room], channels: Collection[Reaction], trials: Trials
) -> bool:
    """Whether time, an event, or a firing from within the `rooms` can make `room` negative."""
    if TIME.value in room.size.names():
        return True
    resizing = [x for x in trials.events if set(x.assignments) & set(room.size.names())]
    for event in resizing:
        used = {key for value in event.assignments.values() for key in value.names()}
        states = trials.states({*used, *room.left.names()}, rooms)
        for row in set(zip(*states.values(), strict=True)):
            state = trials.start | dict(zip(states, row, strict=True))
            if evaluate(room.left, state | event.outcome(state)) < 0:
                return True
    if any(evaluate(room.left, state) < 0 for state in trials.after_events):
        return True
    # If every firing takes two places, an odd number of them is never left.
    moved = [evaluate(room.left, _after(trials.start, channel)) for channel in channels]
    first = evaluate(room.left, trials.start)
    stride = 1 if trials.assigned else math.gcd(*(round(float(x - first)) for x in moved)) or 1
    for channel in channels:
        if set(channel.change) & set(room.left.names()):
            names = {*channel.propensity.names(), *channel.change, *room.left.names()}
            states = trials.states(names, rooms)
            later = _after(states, channel)
            fires = trials.signs(channel.propensity, states) > 0
            fires = fires & (np.round(evaluate(room.left, states) - first) % stride == 0)
            for s in channel.change:
                fires = fires & (later[s] >= 0)
            if (fires & (evaluate(room.left, later) < 0)).any():
                return True
    return False


def _after(states: Values, channel: Reaction) -> Values:
    return states | {s: states[s] + by for s, by in channel.change.items()}
