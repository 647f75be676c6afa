"""Pictures of emulators and of what is learnt from them.

Each function returns a matplotlib Figure. Save it with ``figure.savefig("name.png")``, or change it
through ``figure.axes``.
"""

from distgp.plot.chains import posterior, trace
from distgp.plot.checks import coverage, predicted
from distgp.plot.criteria import criterion
from distgp.plot.deep import warping
from distgp.plot.effects import relevance, slices
from distgp.plot.fields import basis, curves, maps
from distgp.plot.matches import implausibility

__all__ = [
    "basis",
    "coverage",
    "criterion",
    "curves",
    "implausibility",
    "maps",
    "posterior",
    "predicted",
    "relevance",
    "slices",
    "trace",
    "warping",
]
