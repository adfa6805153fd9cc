"""Power laws in all of a pulsar's TOAs: spin, DM and chromatic noise, and the common process."""

from ...data.pulsar import Pulsar
from ..model import (
    TEMPONEST_DM,
    NoiseModel,
    is_sampled,
    nearest,
)
from ..parts import (
    Conventions,
    Spelling,
)
from .power_law import RedProcess, power_law_spellings, span_spelling

COMMON_PARAMETERS = ("gw_log10_A", "gw_gamma")
TYPICAL_COMMON = -14.6, 13 / 3  # the background that the collaborations report


class SpinNoise(RedProcess):
    term, key, default_span = "spin", "red_noise", "array"
    shared = True
    spellings = (
        *power_law_spellings(
            "Spin noise",
            "red_noise rednoise rn",
            log10_A="log10_A RN-Amplitude",
            gamma="gamma RN-spectral-index rn_spec_ind",
            components="red_components",
        ),
        Spelling(
            "own_span", "Spin noise: 1 for harmonics of the pulsar's span", "red_noise_own_span"
        ),
        span_spelling("Spin noise", "red_noise"),
    )


class DMNoise(RedProcess):
    term, key, default_index, default_span = "dm", "dm_gp", 2, "pulsar"
    spellings = (
        *power_law_spellings(
            "DM noise", "dm_gp dmgp dm", log10_A="DM-Amplitude", gamma="DM-spectral-index"
        ),
        Spelling(
            "log10_A_temponest",
            "DM noise: log10 amplitude in TempoNest's unit",
            "dm_gp_log10_A_temponest",
        ),
        span_spelling("DM noise", "dm_gp"),
    )

    @property
    def written(self) -> str:
        """The convention of the DM amplitude that its key names."""
        return "temponest" if "log10_A_temponest" in self.given else "enterprise"

    def shift(self, conventions: Conventions) -> float:
        return TEMPONEST_DM if (conventions.dm_amplitude or self.written) == "temponest" else 0


class ChromaticNoise(RedProcess):
    term, key, default_index, default_span = "chromatic", "chrom_gp", 4, "pulsar"
    spellings = (
        *power_law_spellings(
            "Chromatic noise", "chrom_gp chromatic_gp cn_INDEX_gp", components="chrom_components"
        ),
        Spelling(
            "index",
            "Chromatic noise: power of radio frequency (4)",
            "chrom_gp_idx chrom_gp_alpha chromatic_gp_idx",
        ),
        span_spelling("Chromatic noise", "chrom_gp"),
    )


class HighFrequencyNoise(RedProcess):
    """A second achromatic process, usually shallow and with many harmonics."""

    term, key = "high-frequency", "hf_noise"
    spellings = power_law_spellings("Second achromatic process", "hf_noise")


class CommonProcess(RedProcess):
    """The process that all pulsars share. It comes from the NoiseModel, and has no keys."""

    term, key = "common", "gw"

    @classmethod
    def of(cls, model: NoiseModel, span: float) -> list["CommonProcess"]:
        if model.common is None:
            return []
        apart = is_sampled(model.common) or model.correlation
        return [
            cls(nearest(model.common, *TYPICAL_COMMON), 0, span, model.common if apart else None)
        ]

    def name(self, pulsar: Pulsar) -> str:
        return self.key
