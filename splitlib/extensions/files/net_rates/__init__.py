"""Decide whether each rate law is one channel or two. `docs/model-files.md` states the rule."""

import math
from collections.abc import Collection

import numpy as np

from splitlib.core.checks import BadArgument, unknown
from splitlib.core.network import Model, Reaction, evaluate, number
from splitlib.extensions.files.net_rates.reading import Choice, Law, Reading, Readings
from splitlib.extensions.files.net_rates.rooms import Finder, Room
from splitlib.extensions.files.net_rates.trials import Trials
from splitlib.extensions.files.options import Options
from splitlib.extensions.files.symbols import Symbols


def into_channels(model: Model, symbols: Symbols, options: Options) -> tuple[Model, Readings]:
    """Return the model with each net rate as two channels, and how each minus sign was read."""
    irreversible, reversible = list(options.irreversible), list(options.reversible)
    for option, keys in ("irreversible", irreversible), ("reversible", reversible):
        for key in keys:
            if key not in model.reactions:
                raise BadArgument(option, ": " + unknown("reaction", key, model.reactions))
    if both := sorted(set(irreversible) & set(reversible)):
        raise ValueError(f"{symbols.labels[both[0]]} is named as reversible and as irreversible")
    finder, trials = Finder(model, symbols), Trials.of_each_kind(model)
    laws = {
        key: Law(reaction, symbols.reactions[key], finder, trials)
        for key, reaction in model.reactions.items()
        if key in (*reversible, *irreversible) or any(x.dips(reaction.propensity) for x in trials)
    }
    if not laws:
        return model, {}
    # Take every whole room to hold, and let go of those that something can overfill.
    readings: Readings = {}
    passed: set[Room] = set()
    while stale := [key for key in laws if key not in readings or readings[key].rooms & passed]:
        for key in stale:
            if key in irreversible:
                readings[key] = laws[key].as_irreversible(passed)
            elif key in reversible:
                readings[key] = laws[key].as_reversible(passed)
            else:
                readings[key] = laws[key].read(passed)
        result = model.with_channels(_channels(model, readings, reversible))
        rooms = {room for reading in readings.values() for room in reading.rooms}
        passed |= {room for room in rooms if _overfilled(room, result, finder, trials[1])}
    return result, readings


def _channels(model: Model, readings: Readings, reversible: Collection[str]) -> dict[str, Reaction]:
    """A reverse channel that is only a safeguard goes last, so that it moves no channel's noise."""
    channels, safeguards = {}, {}
    for key, reaction in model.reactions.items():
        reading = readings.get(key, Reading(reaction.propensity))
        forward = Reaction(reaction.reactants, reaction.products, reading.forward)
        if reading.reverse is None:
            channels[key] = forward
            continue
        reverse = Reaction(reaction.products, reaction.reactants, reading.reverse)
        if reading.choice == Choice.BY_SIGN and key not in reversible:
            channels[key], safeguards[f"{key}.reverse"] = forward, reverse
        else:
            channels[f"{key}.forward"], channels[f"{key}.reverse"] = forward, reverse
    return channels | safeguards


def _overfilled(room: Room, model: Model, finder: Finder, trials: Trials) -> bool:
    """Whether a firing or an event can take more than is left."""
    if _overfilled_by_an_event(room, model, trials):
        return True
    # If every firing takes two places, an odd number of them is never left.
    channels = model.reactions.values()
    changes = [round(room.change(channel.change)) for channel in channels]
    stride = 1 if model.events else math.gcd(*changes) or 1
    for channel, change in zip(channels, changes, strict=True):
        for left in range(round(room.first) % stride, -change, stride):
            there = {room: number(left)}
            if trials.signs(finder.rewritten(channel.propensity, there.get)):
                return True
    return False


def _overfilled_by_an_event(room: Room, model: Model, trials: Trials) -> bool:
    for event in model.events.values():
        if event.assignments.keys().isdisjoint(room.left.names()):
            continue
        names = [x for value in event.assignments.values() for x in value.names()]
        drawn = trials.start | trials.states([*names, *room.left.names()])
        spare = np.maximum(evaluate(room.left, drawn), 0)
        full = [drawn | {s: drawn[s] + spare // -by} for s, by in room.weights if by < 0]
        for states in drawn, *full:
            after = evaluate(room.left, states | event.outcome(states))
            if np.any((evaluate(room.left, states) >= 0) & ((after < 0) | (after % 1 != 0))):
                return True
    return False
