"""Every noise term that a key can describe. A pulsar's parts come in this order."""

from ..parts import Part
from .events import Annual, Bump, Dip
from .measured import Measured
from .partial import BandNoise, GroupNoise
from .red import ChromaticNoise, DMNoise, HighFrequencyNoise, SpinNoise
from .solar_wind import MeanSolarWind, SolarWindNoise
from .tabulated import TabulatedProcess
from .white import WhiteNoise

TERMS: tuple[type[Part], ...] = (
    WhiteNoise,
    SpinNoise,
    DMNoise,
    ChromaticNoise,
    HighFrequencyNoise,
    BandNoise,
    GroupNoise,
    SolarWindNoise,
    MeanSolarWind,
    Dip,
    Annual,
    Bump,
    Measured,
    TabulatedProcess,
)
