"""Pulsars with the noise of an enterprise PTA, worked out once at given values.

Only enterprise's public methods are called, so any signal that it can use serves.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._ext import basis as compiled
from ..base.cautions import Caution, warn
from ..base.errors import InputError, listing
from ..base.units import YEAR
from ..data.duplicates import check_array
from ..data.pulsar import Pulsar, joint_span
from ..data.tabulated import Tabulated
from ..noise.model import LIMITS, MOST_HARMONICS
from ..noise.terms.red import SpinNoise
from ..noise.terms.white import EPOCH
from .objects import from_object

FLAT = 1e30  # a prior variance above this stands for a flat prior; enterprise writes 1e40
# Two numbers that enterprise computed alike agree to this share, whatever rounding did to them.
ALIKE = 1e-6
NEGLIGIBLE_ECORR = 1e-7  # the share of an epoch's variance below which rounding hides its ECORR
COMMON = re.compile(r"(?i)(^|_)(gwb?|crn|curn|common|shared|hd)\d*(_|$)")
SPIN = re.compile(r"(?i)(^|_)(red|rn|spin)")
SOURCE = re.compile(r"(?i)(^|_)(e?c?cw|cgw|gwecc|bwm|burst|ramp)\d*(_|$)|gwtheta|gwphi|fgw")


def from_enterprise(pta: Any, psrs: Sequence[Any], values: Mapping[str, Any]) -> list[Pulsar]:
    """Pulsars that carry the noise of an enterprise model, whatever its kernels and delays.

    The noise is fixed at these values. A power law on the harmonics of one span, with no dependence
    on the radio frequency, becomes cwcore's spin noise, so that it can be sampled. The pulsars can
    be saved and joined, and need enterprise no more.

    Parameters
    ----------
    pta : enterprise.signals.signal_base.PTA
        The pulsars' own noise. It must hold no common process and no source, since cwcore adds
        those.
    psrs : sequence
        The pulsar objects that the PTA was built from.
    values : mapping
        A value for each of the PTA's parameters, by name.

    Returns
    -------
    list of Pulsar
        In the order of `psrs`.
    """
    if not hasattr(pta, "pulsarmodels"):
        raise InputError(f"pta must be an enterprise PTA, not a {type(pta).__name__}.")
    models = {model.psrname: model for model in pta.pulsarmodels}
    pulsars = [from_object(x) for x in ([psrs] if hasattr(psrs, "toas") else psrs)]
    if unmatched := set(models) ^ {pulsar.name for pulsar in pulsars}:
        raise InputError(
            f"{listing(sorted(unmatched))} must be both in the PTA and in psrs. Give the pulsars "
            "that the PTA was built from."
        )
    check_array(pulsars, [f"item {i}" for i in range(len(pulsars))])
    values = _checked_values(pta, values)
    spans = [joint_span(pulsars)]
    found = [_noise_of(pulsar, models[pulsar.name], values, spans) for pulsar in pulsars]
    shared = set.intersection(*(x.constant_spectra for x in found)) if len(found) > 1 else set()
    for name, _ in sorted(shared):
        if not SPIN.search(name):
            raise InputError(_common_process(name))
        text = (
            f"The PTA's signal {name!r} has one spectrum in every pulsar, and is taken for their "
            "own noise. If it is a common process, build the PTA without it, or it counts twice."
        )
        warn(Caution("convention", text, names=[name]))
    return [one.as_pulsar() for one in found]


def _noise_of(pulsar: Pulsar, model: Any, values: dict[str, Any], spans: list[float]) -> "_Found":
    names = [signal.signal_id or signal.signal_name or "unnamed" for signal in model.signals]
    spin = sorted(filter(SPIN.search, names), key=lambda name: name != SpinNoise.key)[:1]
    found = _Found(pulsar, [*spans, float(np.ptp(pulsar.toas))], spin)
    try:
        for name, signal in zip(names, model.signals, strict=True):
            found.add(name, signal, values)
        found.check_order(model.get_detres(values) + model.get_delay(values))
    except InputError as error:
        raise InputError(f"Pulsar {pulsar.name}: {error}") from None
    except (TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"Pulsar {pulsar.name}: enterprise cannot work out {name!r} ({error!r}). See that "
            "pta.get_lnlikelihood(values) works; constants need pta.set_default_params."
        ) from error
    return found


def _checked_values(pta: Any, values: Any) -> dict[str, Any]:
    """The values, with each vector parameter as one array, even if a chain has split it."""
    if not isinstance(values, Mapping):
        raise InputError("values must map names to values. For a vector x, give pta.map_params(x).")
    checked = dict(values)
    for parameter in pta.params:
        entries = [f"{parameter.name}_{i}" for i in range(parameter.size or 0)]
        if entries and all(name in values for name in entries):
            checked.setdefault(parameter.name, np.array([values[name] for name in entries]))
    if missing := [x.name for x in pta.params if checked.get(x.name) is None]:
        raise InputError(f"values lacks {listing(missing)}. Give each of pta.params its value.")
    return checked


def _common_process(name: str) -> str:
    return (
        f"The PTA's signal {name!r} is a common process, which would count twice beside cwcore's. "
        "Build the PTA without it, and give it as NoiseModel(common=PowerLaw(...))."
    )


@dataclass
class _Found:
    """One pulsar's noise, as its signals are added."""

    pulsar: Pulsar
    spans: list[float]  # those that a basis may have
    spin_name: list[str]  # that of the signal that is called spin noise, if one is
    variances: Any = 0.0
    delay: Any = 0.0
    kernels: list[Any] = field(default_factory=list)  # enterprise's matrices of ECORR
    flat: list[NDArray] = field(default_factory=list)
    bases: list[NDArray] = field(default_factory=list)
    ecorrs: list[NDArray] = field(default_factory=list)
    spin: dict[str, float] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)
    constant_spectra: set[tuple[str, bytes]] = field(default_factory=set)

    def add(self, name: str, signal: Any, values: dict[str, Any]) -> None:
        parameters = [parameter.name for parameter in signal.params]
        if signal.signal_type == "white noise":
            self._add_white(signal.get_ndiag(values))
            return
        if signal.signal_type == "deterministic" and any(map(SOURCE.search, [name, *parameters])):
            raise InputError(
                f"the PTA's signal {name!r} is a source, which would count twice beside cwcore's. "
                "Build the PTA without it."
            )
        if signal.signal_type != "deterministic" and (
            signal.signal_type == "common basis" or COMMON.search(name)
        ):
            raise InputError(_common_process(name))
        if np.any(delay := signal.get_delay(values)):
            self.delay = self.delay + self._per_toa(delay)
            self.names.append(name)
        if (basis := signal.get_basis(values)) is not None:
            self._add_process(
                name, parameters, self._per_toa(basis), np.array(signal.get_phi(values))
            )

    def check_order(self, residuals: NDArray) -> None:
        """The PTA's residuals show whether its rows are this pulsar's TOAs, in their order."""
        differences = self._per_toa(residuals) - self.pulsar.residuals
        if np.any(np.abs(differences) > ALIKE * self.pulsar.toaerrs):
            raise InputError(
                "its residuals are not the PTA's, or are in another order. Give the pulsar that "
                "the PTA was built from."
            )

    def _per_toa(self, values: Any) -> NDArray:
        if len(values := np.array(values, dtype=float)) != len(self.pulsar.toas):
            raise InputError(
                "it has other TOAs than the PTA's. Give the pulsar that it was built from."
            )
        if not np.isfinite(values).all():
            raise InputError("the PTA gives a NaN or an infinite value for it. Check the values.")
        return values

    def _add_white(self, matrix: Any) -> None:
        if hasattr(matrix, "Mmat"):  # a timing model that enterprise marginalises within N
            self.flat.append(self._per_toa(matrix.Mmat))
        elif isinstance(matrix, np.ndarray):
            self.variances = self.variances + self._per_toa(matrix)
        else:
            self.kernels.append(matrix)

    def _add_process(
        self, name: str, parameters: list[str], basis: NDArray, prior: NDArray
    ) -> None:
        if not np.isfinite(prior).all():
            raise InputError(f"the prior of {name!r} is not finite. Check its values.")
        variances = prior if prior.ndim == 1 else prior.diagonal()
        if (flat := variances > FLAT).any():
            self.flat.append(basis[:, flat])
            basis, prior = basis[:, ~flat], prior[np.ix_(*[~flat] * prior.ndim)]
        if not len(prior):
            return
        if _is_achromatic_fourier(basis):
            if parameters and not any(self.pulsar.name in x for x in parameters):
                raise InputError(_common_process(name))
            law = _power_law(self.pulsar.toas, basis, prior, self.spans)
            if not parameters:  # a power law is the same spectrum on the harmonics of any span
                spectrum = np.round([law["log10_A"], law["gamma"]], 6) if law else prior
                self.constant_spectra.add((name, spectrum.tobytes()))
            if law and not self.spin and self.spin_name in ([], [name]):
                self.spin = law
                return
            self.repairs.append(f"{name} is fixed. Any other spin noise adds to it.")
        if prior.ndim == 1 and np.isin(basis, (0, 1)).all():
            self._add_epochs(sparse.csc_array(basis), prior, name)
            return
        if prior.ndim == 2:
            prior, axes = np.linalg.eigh(prior)  # a smooth kernel is too singular for Cholesky
            if prior[0] < -ALIKE * prior[-1]:
                raise InputError(f"the prior of {name!r} is no covariance. Check its values.")
            basis = basis @ axes
        self.bases.append(basis[:, prior > 0] * np.sqrt(prior[prior > 0]))
        self.names.append(name)

    def _add_epochs(self, members: sparse.csc_array, variances: NDArray, name: str) -> None:
        """Columns of ones and zeros. Those that are cwcore's epochs cost nothing as ECORR."""
        order = np.argsort(variances)
        fresh = np.diff(variances[order]) > ALIKE * variances[order][1:]
        for columns in np.split(order, np.flatnonzero(fresh) + 1):
            own, size = members[:, columns], math.sqrt(np.median(variances[columns]))
            if _are_epochs(self.pulsar.toas, own):
                self.ecorrs.append(size * own.sum(axis=1))
            else:
                self.bases.append(size * own.toarray())
                self.names.append(name)

    def as_pulsar(self) -> Pulsar:
        pulsar, count = self.pulsar, len(self.pulsar.toas)
        if not np.all(self.variances > 0):
            raise InputError(
                f"Pulsar {pulsar.name}: the PTA gives some TOAs no white noise. Add "
                "white_signals.MeasurementNoise for all of them."
            )
        for kernel in self.kernels:
            found = _epochs_of(kernel, float(np.median(self.variances)), pulsar)
            if len(found[1]):
                self._add_epochs(*found, "ecorr")
        none = np.empty((count, 0))
        table = Tabulated(
            np.sqrt(self.variances),
            np.column_stack([none, *self.ecorrs]),
            np.hstack([none, *self.bases]),
            self.delay + np.zeros(count),
            tuple(dict.fromkeys(self.names)),
        )
        return replace(
            pulsar,
            Mmat=np.hstack([none, *self.flat]),
            noisedict={f"{pulsar.name}_red_noise_{key}": x for key, x in self.spin.items()},
            measurements=None,
            repairs=[*pulsar.repairs, *self.repairs],
            tabulated=table,
        )


def _epochs_of(kernel: Any, variance: float, pulsar: Pulsar) -> tuple[sparse.csc_array, NDArray]:
    """[TOA, epoch] and each epoch's variance, from an ECORR matrix J of any of enterprise's kinds.

    With N = σ² + J, the product x − σ² N⁻¹x is the mean of x over each epoch of k TOAs and variance
    j, times k j / (σ² + k j). So x = 1 gives the variances, and a random x labels the epochs.
    """
    from enterprise.signals.signal_base import ndarray_alt

    count = len(pulsar.toas)
    matrix = kernel + ndarray_alt(np.full(count, variance))

    def smoothed(x: NDArray) -> NDArray:
        return x - variance * np.ravel(matrix.solve(x))

    labels, check = np.random.default_rng(0).random((2, count))
    shares = smoothed(np.ones(count))
    rows = np.flatnonzero(shares > NEGLIGIBLE_ECORR)
    means = smoothed(labels)[rows] / shares[rows]
    # An epoch lasts a second, so its TOAs are neighbours once sorted by stretch of time and label.
    times = np.sort(pulsar.toas[rows])
    stretch = np.searchsorted(
        times[np.diff(times, prepend=-np.inf) >= EPOCH], pulsar.toas[rows], "right"
    )
    order = np.lexsort((means, stretch))
    fresh = np.abs(np.diff((means + 2 * stretch)[order], prepend=-1.0)) > ALIKE
    members = sparse.csc_array(
        (np.ones(len(rows)), (rows[order], np.cumsum(fresh) - 1)), shape=(count, fresh.sum())
    )
    sizes, share = members.sum(axis=0), shares[rows[order][fresh]]
    if not np.allclose(members @ (share * (check @ members) / sizes), smoothed(check), atol=ALIKE):
        raise InputError(
            f"Pulsar {pulsar.name}: its white noise is not that of separate epochs. Give "
            "overlapping ECORRs as gp_signals.EcorrBasisModel."
        )
    return members, variance * share / (1 - share) / sizes


def _are_epochs(toas: NDArray, members: sparse.csc_array) -> bool:
    """Whether these columns are just the epochs that cwcore finds among their TOAs."""
    rows, columns = members.nonzero()
    order = np.argsort(toas[rows], kind="stable")
    starts = compiled.find_epochs(toas[rows[order]], np.zeros(len(rows), dtype=np.intp), EPOCH)
    changes = np.flatnonzero(np.diff(columns[order], prepend=-1))
    once = len(np.unique(rows)) == len(rows) and len(changes) == members.shape[1]
    return once and np.array_equal(changes, starts[:-1])


def _is_achromatic_fourier(basis: NDArray) -> bool:
    """Whether the columns are pairs of a sine and a cosine, with the same size at every TOA."""
    paired = basis.shape[1] % 2 == 0 and not np.isin(basis, (0, 1)).all()
    return paired and np.allclose(basis[:, ::2] ** 2 + basis[:, 1::2] ** 2, 1, rtol=ALIKE)


def _power_law(
    toas: NDArray, basis: NDArray, variances: NDArray, spans: list[float]
) -> dict[str, float]:
    """The keys of the spin noise that equals this process, if there is one."""
    count, order = basis.shape[1] // 2, np.argsort(toas)
    if variances.ndim > 1 or not 2 <= count <= MOST_HARMONICS or variances.min() <= 0:
        return {}
    phases = np.unwrap(np.arctan2(basis[order, 0], basis[order, 1]))
    span = 2 * np.pi * np.ptp(toas) / (phases[-1] - phases[0])
    span = next((x for x in spans if math.isclose(x, span, rel_tol=1e-10)), span)
    per_year = np.repeat(np.arange(1, count + 1), 2) * YEAR / abs(span)
    slope, level = np.polyfit(np.log10(per_year), np.log10(variances), 1)
    amplitude = (level - math.log10(YEAR**3 / (12 * np.pi**2 * abs(span)))) / 2
    gamma = max(-slope, 0.0)
    waves = np.exp(2j * np.pi * np.outer(toas / span, np.arange(1, count + 1)))
    same = np.allclose(waves, basis[:, 1::2] + 1j * basis[:, ::2], rtol=ALIKE, atol=0)
    same &= np.allclose(10**level * per_year**-gamma, variances, rtol=ALIKE, atol=0)
    limits = zip((amplitude, gamma), LIMITS.values(), strict=True)
    if not (same and span > 0 and all(low <= x <= high for x, (low, high) in limits)):
        return {}
    law = {"log10_A": amplitude, "gamma": gamma, "span": span}
    return {key: float(x) for key, x in law.items()} | {"components": count}
