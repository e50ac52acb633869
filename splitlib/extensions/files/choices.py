"""From a document to a model, and to the options that the user must still choose.

One option can bring on the need for another, so each is tried before it is advised.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from splitlib.core.checks import MAX_COUNT, listed
from splitlib.core.network import Model
from splitlib.extensions.files import catalysts, notes, pairs, units
from splitlib.extensions.files.documents import Document
from splitlib.extensions.files.net_rates import into_channels
from splitlib.extensions.files.options import Options
from splitlib.extensions.files.sbml import Reader


class Loaded(NamedTuple):
    model: Model
    notes: list[str]
    """What the user should be told."""
    reactions: dict[str, str]
    """For each reaction of the file, how a message names it and its line."""
    species: list[str]
    """The names whose values are in molecules."""
    options: Options
    """Those that it was read with."""
    reasons: list[str]
    """Why those are not the ones that were given."""
    missing: list[str]
    """What the file itself lacks, which no option makes up for."""
    unrounded: Callable[[Mapping[str, float]], dict[str, float]]
    """Gives the first counts before rounding, if some names have other values."""


def settle(document: Document, given: Options, drift_only: bool) -> Loaded:
    """Read the model with the given options, and with any others that it needs.

    With `drift_only`, those are the ones that best keep the file's ODE, which rounds nothing.
    """
    try:
        return _at_one_scale(document, given, drift_only)
    except units.NoScale as error:
        reason = str(error)
    amounts = Reader(document, 1).amounts
    sizes = amounts.sizes()
    scales: list[float | str] = [units.finest(sizes) if drift_only else units.advised(sizes)]
    if given.molecules_per_unit is None and not drift_only and amounts.may_be_moles():
        scales.insert(0, "declared")
    counted = units.POPULATION <= max(sizes, default=0) <= units.ROOMY
    for scale in *scales, units.finest(sizes, MAX_COUNT):
        with suppress(units.NoScale):
            loaded = _at_one_scale(document, replace(given, molecules_per_unit=scale), drift_only)
            advice = "Choose how many molecules a unit is, since more give less noise"
            if counted and given.molecules_per_unit is None and not drift_only and scale != 1:
                zeroed = {s for s, x in amounts.coarse().items() if x < 0.5}
                if lost := listed(map(repr, catalysts.irreplaceable(loaded.model, zeroed)), 3):
                    advice += (
                        f". A unit of 1 would keep the numbers as counts, but round away {lost}, "
                        "which nothing can make"
                    )
                else:
                    loaded = _at_one_scale(document, replace(given, molecules_per_unit=1), False)
            return loaded._replace(reasons=[f"{reason}. {advice}", *loaded.reasons])
    raise ValueError(
        f"{reason}. The amounts are too far apart for any unit to count them all, so write 0 for "
        "one that stands for none"
    )


def _at_one_scale(document: Document, options: Options, drift_only: bool) -> Loaded:
    reader = Reader(document, options.molecules_per_unit, rounds=not drift_only)
    symbols, amounts, reasons = reader.symbols, reader.amounts, []
    places = {key: symbols.labels[key].inline for key in symbols.reactions}
    while True:
        model, readings = into_channels(reader.model, reader.symbols, options)
        found, options = notes.questions(readings, places, options, drift_only)
        if not found:
            break
        reasons += found
    if reader.rounds:
        _check_rounding(model, reader)
    said = amounts.notes(reader.rounds) + notes.remarks(readings, places, options)
    if options.distinct_reactants:
        model = model.with_channels({key: pairs.corrected(x) for key, x in model.reactions.items()})
    elif options.distinct_reactants is None:
        said += pairs.notes(model, places)
    species, missing = list(symbols.species), _missing(model, reader)
    return Loaded(model, said, places, species, options, reasons, missing, amounts.unrounded)


def _missing(model: Model, reader: Reader) -> list[str]:
    labels = {s: reader.symbols.labels[s].inline for s in reader.start.unset}
    unset = labels.keys() - model.assigned
    made = {s for x in model.reactions.values() for s, by in x.change.items() if by > 0}
    read = {s for x in model.reactions.values() for s in x.propensity.names()}
    if lost := catalysts.lost_with(model, unset) or sorted(unset & read - made):
        return [
            f"there is no initial value for {listed(labels[s] for s in lost)}, which a rate "
            "depends on and nothing can make. Give it one in the model, even if that is 0"
        ]
    return []


def _check_rounding(model: Model, reader: Reader) -> None:
    """A unit that the user chose may round anything but a catalyst away."""
    coarse = reader.amounts.coarse()
    if reader.symbols.option is None:
        lost = catalysts.irreplaceable(model, set(coarse))
    else:
        lost = catalysts.lost_with(model, {s for s, x in coarse.items() if x < 0.5})
    if changes := [
        f"{reader.symbols.labels[s].inline} from {x:.4g} to {math.floor(x + 0.5)}"
        for s, x in coarse.items()
        if s in lost
    ]:
        raise units.NoScale(
            f"rounding to whole molecules changes what nothing can make: {listed(changes, 3)}"
        )
