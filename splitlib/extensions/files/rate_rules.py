"""The rate rule of a concentration, in a compartment whose size changes."""

from dataclasses import replace

from splitlib.core.network import Event, Expr, formula, name
from splitlib.extensions.files.start import Start
from splitlib.extensions.files.symbols import Symbols


def in_counts(symbols: Symbols) -> dict[str, Expr]:
    """Return the ODEs. That of an amount gains a term if its compartment has one too."""
    odes = dict(symbols.odes)
    for species, rate in symbols.odes.items():
        if (size := symbols.sizes.get(species)) and size in odes:
            parts = {"x": name(species), "v": name(size), "dv": odes[size]}
            odes[species] = formula("f + x * dv / v", f=rate, **parts)
    return odes


def keeping_amounts(events: dict[str, Event], start: Start) -> dict[str, Event]:
    """Let an event that changes a size dilute each concentration that is an unknown."""
    symbols, kept = start.symbols, dict(events)
    for species, unknown in symbols.concentrations.items():
        size = start.written_out[symbols.sizes[species]]
        setters = [k for k, x in events.items() if x.assignments.keys() & {unknown, *size.names()}]
        for key in setters:
            event = kept[key]
            if (after := size.substitute(event.stored)) == size:
                continue
            if event.values_at_trigger and len(setters) > 1:  # it could undo a simultaneous one
                raise ValueError(
                    f"{symbols.event_labels[key]} changes the size around {species!r}, and another "
                    "event changes that size or that species too. With its rate rule that needs "
                    'useValuesFromTriggerTime="false", or fromTrigger = false in Antimony'
                )
            before = event.assignments.get(unknown, name(unknown))
            value = formula("x * v / w", x=before, v=size, w=after)
            kept[key] = replace(
                event,
                assignments={**event.assignments, unknown: value},
                conversions={**event.conversions, unknown: name(unknown)},
            )
    return kept
