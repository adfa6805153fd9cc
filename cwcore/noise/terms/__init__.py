"""Every noise term that a key can describe. A pulsar's parts come in this order."""

from ..parts import Part
from .events import Dip
from .red import ChromaticNoise, DMNoise, SpinNoise
from .white import WhiteNoise

TERMS: tuple[type[Part], ...] = (WhiteNoise, SpinNoise, DMNoise, ChromaticNoise, Dip)
