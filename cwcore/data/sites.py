"""The several names that par and tim files have for one telescope."""

import numpy as np
from numpy.typing import NDArray

# tempo2's code, which PINT knows too, and the other names. The one-character codes on which the two
# packages disagree (2, 5, 6, k and y) are left out, so each package reads those in its own way.
NAMES = {
    "gbt": "1 gb",
    "ao": "3 arecibo arecebo aoutc",
    "pks": "7 pk parkes",
    "jb": "8 jodrell",
    "jbdfb": "q jbodfb",
    "jbroach": "jboroach",
    "jbafb": "jboafb",
    "vla": "c vl jvla",
    "ncy": "f nc nancay",
    "ncyobs": "w nuppi",
    "eff": "g ef effelsberg",
    "effix": "effelsberg_asterix",
    "wsrt": "i ws",
    "meerkat": "m mk",
    "gmrt": "r gm",
    "lofar": "t lf",
    "lwa1": "x lw",
    "srt": "z sr",
    "fast": "fa",
    "chime": "ch",
}
CODES = {name: code for code, names in NAMES.items() for name in (code, *names.split())}


def site_code(name: str) -> str:
    """One spelling for all of a telescope's names. An unknown name stays as it is."""
    return CODES.get(name.lower(), name)


def at_site(sites: NDArray, name: str) -> NDArray:
    """Which of these names mean that telescope."""
    names, index = np.unique(sites, return_inverse=True)
    return np.array([site_code(x).lower() == site_code(name).lower() for x in names])[index]
