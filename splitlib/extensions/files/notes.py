"""What `load` asks and says about minus signs: at most one message of each kind."""

from collections.abc import Mapping
from dataclasses import replace

from splitlib.core.checks import listed
from splitlib.extensions.files.net_rates.reading import Choice, Readings
from splitlib.extensions.files.options import Options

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


def remarks(readings: Readings, places: Mapping[str, str], options: Options) -> list[str]:
    """Report the readings that have an alternative."""
    notes = []
    for choice, text in _CHOICES.items():
        keys = [key for key, x in readings.items() if x.choice == choice]
        if keys and not (choice == Choice.BY_SIGN and options.by_sign):
            notes.append(f"{text.format(keys)}: {listed(places[key] for key in keys)}")
    return notes


def questions(
    readings: Readings, places: Mapping[str, str], options: Options, drift_only: bool
) -> tuple[list[str], Options]:
    """Return why some readings need the user's word, and the options that would give it."""
    reasons = []
    if frozen := [key for key, x in readings.items() if x.freezes]:
        stops = (f"{places[key]} freezes {readings[key].freezes}" for key in frozen)
        reasons.append(
            f"Read one way only, {listed(stops, _SHOWN)}. Pass it as irreversible if that is a "
            "limit, which the count never passes, or as reversible if its law is a gain minus a "
            "loss, so that the count varies on both sides of it"
        )
        two = [key for key in frozen if readings[key].is_turnover or drift_only]
        one = [*options.irreversible, *(key for key in frozen if key not in two)]
        options = replace(options, irreversible=one, reversible=[*options.reversible, *two])
    signed = [key for key, x in readings.items() if x.choice == Choice.BY_SIGN]
    unasked = listed((places[key] for key in signed if key not in options.reversible), _SHOWN)
    if unasked and not options.by_sign:
        reasons.append(
            f"A law that can be negative has no separate reverse rate in {unasked}. Running by "
            "its sign keeps the mean but understates the noise, so write two reactions if that "
            "matters, or call it irreversible if it should stop at zero"
        )
        options = replace(options, by_sign=True)
    return reasons, options
