"""Count the models in a folder of SBML files that need each option of `load`.

`python -m benchmarks.census FOLDER` loads each with no unit given, and at 1,000 molecules to the
unit. Where the error lists options, it loads the file again with those, as they are written.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import splitlib as sl
from benchmarks.timing import markdown

SCALES = None, 1000
OPTIONS = "molecules_per_unit", "reversible", "irreversible", "by_sign"
AT_ONCE, PASTED, REFUSED = "load as they are", "load with the listed options", "are not supported"


def needs(file: Path, scale: float | None) -> list[str]:
    """Return the outcome, and each option that had to be added or changed."""
    try:
        sl.load(file, molecules_per_unit=scale)
    except ValueError as error:
        _, found, listed = str(error).rpartition("To load it, pass ")
    else:
        return [AT_ONCE]
    if not found:
        return [REFUSED]
    options: dict[str, Any] = eval(f"dict({listed})")
    try:
        sl.load(file, **options)
    except ValueError as error:
        if "no initial value" not in str(error):  # which the first error said too
            raise
        return [REFUSED]
    return [PASTED, *(key for key, x in options.items() if x != scale)]


def measure(folder: Path) -> str:
    files = sorted(folder.glob("*.xml"))
    with warnings.catch_warnings(action="ignore"):
        counts = [Counter(x for file in files for x in needs(file, scale)) for scale in SCALES]
    titles = {AT_ONCE: AT_ONCE, PASTED: PASTED, **{x: f"… need `{x}=`" for x in OPTIONS}}
    rows = [(x, *(n[key] for n in counts)) for key, x in (titles | {REFUSED: REFUSED}).items()]
    return markdown((f"Of {len(files)} models", "no unit given", "`molecules_per_unit=1000`"), rows)


if __name__ == "__main__":
    print(measure(Path(sys.argv[1])))
