"""The settings that trade time for accuracy, each with the error that it controls.

Numbers that steer where the draws go, such as the share of a proposal or the margin by which an
exploration is kept, stand beside their code. They change an estimate's variance, and not its mean.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ByNoise:
    """A default for fixed noise, and a looser one for sampled noise, whose draws cost more."""

    fixed: float
    sampled: float

    def choose(self, sampled: bool) -> float:
        return self.sampled if sampled else self.fixed


@dataclass(frozen=True)
class Stages:
    """The errors at which the search, each bin and each limit of `analyse` stop."""

    search: float
    bin: float
    limit: float


@dataclass(frozen=True)
class Accuracy:
    # The likelihood.
    #: The error of each pulsar's integral over distance, in ln Λ. It is a fifth of the agreement
    #: that is required with direct quadrature.
    distance: float = 2e-4
    #: The same for exploration and rough runs. It bounds the worst source. A typical one misses by
    #: far less, so ln B moves by under 0.01.
    rough_distance: float = 3e-2
    #: The same for exploring eccentric sources, and for adapting to them, at a third of the cost.
    #: It moves ln Λ by about 0.4, which changes only the proposals.
    exploring_orbit: float = 0.3
    #: The error of ln B from which the rough integral serves, since its effect is then negligible.
    rough_from: float = 0.05
    #: The same for a limit's relative error.
    rough_limit_from: float = 0.02
    #: A harmonic of sampled noise is left out where it has less than this share of the variance of
    #: the fixed noise. That changes a pulsar's ln L by about 1e-3, and an SNR² by about that share.
    harmonic: float = 3e-5
    #: An eccentric orbit's highest harmonics may be left out of the cache, if they hold only this
    #: share of the residuals' power. That changes ln Λ by about its root, times the SNR.
    orbit_tail: float = 2e-6
    #: The same for a search, above the array's own `fmax`. That saves two thirds of the memory.
    search_orbit_tail: float = 1e-4

    # The correlations. Both are the rms error of ln L that a rank leaves, in units of the error
    # that was asked for.
    #: For the draws. Nearly all of this error is the same in every draw, and is corrected.
    working_rank: float = 3.0
    #: For that correction. What this rank still leaves out is added to the reported error.
    correcting_rank: float = 0.15
    #: The share of the error that is set aside for the correction. With 0.35, the draws must reach
    #: an error that is only 6% smaller.
    correction_share: float = 0.35
    #: Draws of sampled noise couple the pulsars in single precision if each keeps this share of the
    #: common process to itself, as it does under Hellings-Downs correlations. The matrix is then
    #: well conditioned, and ln L moves by under 1e-3.
    single_precision_from: float = 0.1

    # The tests of convergence.
    #: Above this Pareto k̂, a mean of importance weights cannot be trusted (Vehtari et al. 2024).
    pareto_k: float = 0.7
    #: k̂ is blind to the scale of a tail. One whose largest weight moves the estimate by less than
    #: this share of the error is harmless, since several times that weight would stay within it.
    harmless_tail: float = 0.25
    #: The least effective number of replicas. With 25, the error is itself known to about 15%.
    effective_replicas: float = 25
    #: The least number of replicas, times the error. A rare replica that would shift ln B by the
    #: error must have a fair chance to turn up before the run may stop.
    replicas_times_error: float = 1.6
    #: A chain that accepts a smaller share of its moves has not explored. Working ones take 20%.
    acceptance: float = 0.01
    #: Tempering has mixed once Gelman and Rubin's R̂ is below this customary value.
    r_hat: float = 1.1

    # The errors at which each analysis stops by default. Those of ln B are far below the steps of
    # 1 to 2 that separate the verdicts. Those of limits are relative.
    #: ln B of a search.
    search: ByNoise = ByNoise(0.02, 0.05)
    #: ln B of the best count, in a search for several sources. A probability is then good to 0.03.
    several: ByNoise = ByNoise(0.05, 0.1)
    #: ln B for the correlations, in a noise fit.
    noise_fit: float = 0.05
    #: The effective samples of a noise fit, which fix a 90% interval to a tenth of its width.
    noise_samples: int = 300
    #: ln B in each bin of frequency.
    bin: ByNoise = ByNoise(0.03, 0.04)
    #: Each pulsar's dropout.
    dropout: ByNoise = ByNoise(0.045, 0.15)
    #: A side search that is only compared with a threshold: of one pulsar, one peak, or a first
    #: look.
    side_search: float = 0.15
    #: Each rival in the test of coherence, whose verdicts change at −3 and 3.
    rival: float = 0.25
    #: A null simulation may stop at an error of up to this, if it lies so many of those errors
    #: below every candidate. A run that looks that far below is hardly ever above.
    null_search: float = 0.3
    null_margin: float = 8
    #: ln B in a campaign, which scatters by far more between realisations.
    campaign: float = 0.08
    #: One limit alone. Correlated noise takes the second value too.
    limit: ByNoise = ByNoise(0.006, 0.015)
    #: Each limit of a curve or a map, where 4% is about the width of the line in a plot.
    limits: ByNoise = ByNoise(0.025, 0.04)
    #: Each mass limit of a catalogue, with sampled noise.
    catalogue: float = 0.05
    #: ln B beside a limit has twice the limit's error, but need not be better than this.
    limit_log_bayes: float = 0.05
    #: The stages of `analyse`, and of its quick form, whose fixed noise makes precision cheap.
    analysis: Stages = Stages(0.05, 0.1, 0.06)
    quick_analysis: Stages = Stages(0.04, 0.06, 0.05)


ACCURACY = Accuracy()
