"""What `load` warns of: at most one message of each kind for a file, with the remedy first."""

from collections.abc import Iterable, Mapping

from splitlib.core.checks import listed
from splitlib.core.network import Model
from splitlib.extensions.files.net_rates.reading import Choice, Declaration, Reading

_CHOICES = {
    Choice.TWO: "Pass irreversible={} for a reaction that should only stop when its rate reaches "
    "zero. These can have a negative rate, so each now runs both forwards and backwards",
    Choice.ONE: "Pass reversible={} for a rate law that is a gain minus a loss. These now run one "
    "way only, which gives less noise",
    Choice.BY_SIGN: "Write two reactions for the two directions, or pass irreversible={} for one "
    "that should only stop. These have no separate reverse rate, so each now runs backwards only "
    "while its rate is negative. That keeps the mean, but understates the noise near a rate of "
    "zero, and a count can freeze there",
}


def on_minus_signs(
    readings: Mapping[str, Reading], declared: Mapping[str, Declaration], model: Model
) -> list[str]:
    notes = []
    for choice, text in _CHOICES.items():
        if keys := [key for key, reading in readings.items() if reading.choice == choice]:
            places = (declared[key].where + _freezing(readings[key], model) for key in keys)
            notes.append(f"{text.format(keys)}: {listed(places)}")
    return notes


def _freezing(reading: Reading, model: Model) -> str:
    if (room := reading.freezes) is None:
        return ""
    if len(room.weights) > 1:
        return f", under which the counts will freeze once {room.left} is zero"
    ((species, weight),) = room.weights
    full = model.species[species] - room.first / weight
    return f", under which {species} will freeze at {full:.15g}"


def on_pairs(places: Iterable[str]) -> str:
    return (
        "Pass distinct_reactants=True to read X^2 as X * (X - 1), as COPASI does, or "
        "distinct_reactants=False to keep X^2. These take several molecules of a species that "
        "seems to be scarce, where the two differ, "
        f"and their rates are now taken as written: {listed(places)}"
    )
