"""Taylor, Ellis & Gair (2014), written straight from the paper with dense matrices."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import logsumexp

DAY, YEAR = 86400, 365.25 * 86400
SUN, KPC = 1.3271244e20 / 299792458**3, 3.0856775814913674e19 / 299792458
PHASES = 2 * np.pi * np.arange(4096) / 4096


def _values(pulsar):
    return {key.removeprefix(pulsar.name + "_"): x for key, x in pulsar.noisedict.items()}


def covariance(pulsar, span, common=None, temponest=False):
    value, flags = _values(pulsar), pulsar.backend_flags
    lag = np.subtract.outer(pulsar.toas, pulsar.toas)

    def by_toa(key, default):
        return np.array([value.get(f"{flag}_{key}", default) for flag in flags])

    efac, equad = by_toa("efac", 1), 10.0 ** by_toa("log10_t2equad", -99)
    matrix = np.diag((efac * pulsar.toaerrs) ** 2 + (equad * (1 if temponest else efac)) ** 2)
    together = (np.abs(lag) < 1) & (flags[:, None] == flags)
    matrix += together * (together.sum(axis=1) > 1) * 100.0 ** by_toa("log10_ecorr", -99)
    own = np.ptp(pulsar.toas)
    laws = [
        (value[f"{name}_log10_A"], value[f"{name}_gamma"], 30, index, length)
        for name, index, length in [("red_noise", 0, span), ("dm_gp", 2, own), ("chrom_gp", 4, own)]
        if f"{name}_gamma" in value
    ]
    laws += [(common.log10_amplitude, common.gamma, common.components, 0, span)] if common else []
    for amplitude, gamma, count, index, length in laws:
        f = np.arange(1, count + 1) / length
        power = 100**amplitude / (12 * np.pi**2) * YEAR**3 * (f * YEAR) ** -gamma / length
        scale = (1400 / pulsar.freqs) ** index
        matrix += np.outer(scale, scale) * (np.cos(2 * np.pi * lag[..., None] * f) @ power)
    return matrix


def dip(pulsar):
    value = _values(pulsar)
    if "dmexp_t0" not in value:
        return 0 * pulsar.toas
    days = pulsar.toas / DAY - value["dmexp_t0"]
    shape = (days > 0) * np.exp(-np.abs(days) / 10 ** value["dmexp_log10_tau"])
    return -(10 ** value["dmexp_log10_Amp"]) * shape * (1400 / pulsar.freqs) ** 2


class Oracle:
    """One pulsar of an array. (x|y) = xᵀ G (Gᵀ C G)⁻¹ Gᵀ y = (W x)ᵀ (W y)."""

    def __init__(self, array, index):
        self.pulsar = pulsar = array.pulsars[index]
        self.t = pulsar.toas - array.tref
        g = null_space((pulsar.Mmat / np.linalg.norm(pulsar.Mmat, axis=0)).T)
        c = covariance(pulsar, array.span, array.noise.common, array.noise.equad == "temponest")
        self.w = np.linalg.solve(np.linalg.cholesky(g.T @ c @ g), g.T)
        self.r = self.w @ (pulsar.residuals - dip(pulsar))

    def basis(self, omega):
        """A¹ and A², or B¹ and B², whitened."""
        waves = np.array([np.sin(2 * omega * self.t), np.cos(2 * omega * self.t)])
        return omega ** (-1 / 3) * waves @ self.w.T

    def geometry(self, source):
        """F+, F× and 1 + Ω·p, with e+ = nn − mm and e× = nm + mn."""
        theta, phi, p = np.arccos(source["cos_gwtheta"]), source["gwphi"], self.pulsar.pos
        m = np.array([np.sin(phi), -np.cos(phi), 0])
        n = np.array([-np.cos(theta) * np.cos(phi), -np.cos(theta) * np.sin(phi), np.sin(theta)])
        lag = 1 + np.cross(m, n) @ p
        return ((n @ p) ** 2 - (m @ p) ** 2) / (2 * lag), (m @ p) * (n @ p) / lag, lag

    def pulsar_omega(self, source, kpc):
        omega, mass = paper(source)[1], 10 ** source["log10_mc"] * SUN
        delay = kpc * KPC * self.geometry(source)[2]
        return omega * (1 + 256 / 5 * mass ** (5 / 3) * omega ** (8 / 3) * delay) ** (-3 / 8)

    def by_waveform(self, source, phi_alpha, kpc):
        """ln Λ from s+ and s×. A distance of 0 stops the evolution."""
        zeta, omega, c, psi, phi0 = paper(source)
        plus, cross, _ = self.geometry(source)

        def term(omega, phase):
            twice = 2 * omega * self.t + phase  # 2 (Φ − φn)
            a, b = -np.sin(twice) * (1 + c * c), 2 * np.cos(twice) * c
            s_plus = a * np.cos(2 * psi) - b * np.sin(2 * psi)
            s_cross = a * np.sin(2 * psi) + b * np.cos(2 * psi)
            return zeta * omega ** (-1 / 3) * (plus * s_plus + cross * s_cross)

        s = -term(omega, -2 * phi0)
        if phi_alpha is not None:
            s += term(self.pulsar_omega(source, kpc), -2 * phi0 - phi_alpha)
        s = self.w @ s
        return self.r @ s - s @ s / 2

    def q(self, source):
        zeta, _, c, psi, phi0 = paper(source)
        cf, sf, cp, sp = np.cos(2 * phi0), np.sin(2 * phi0), np.cos(2 * psi), np.sin(2 * psi)
        a1, a2 = (1 + c * c) * cf * cp + 2 * c * sf * sp, -(1 + c * c) * sf * cp + 2 * c * cf * sp
        a3, a4 = (1 + c * c) * cf * sp - 2 * c * sf * cp, -(1 + c * c) * sf * sp - 2 * c * cf * cp
        plus, cross, _ = self.geometry(source)
        return zeta * np.array([plus * a1 + cross * a3, plus * a2 + cross * a4])

    def by_expansion(self, source, phi_alpha, kpc=None):
        """Section II B's expansion; without a distance, section II A's, where B = A."""
        q, a = self.q(source), self.basis(paper(source)[1])
        b = a if kpc is None else self.basis(self.pulsar_omega(source, kpc))
        n, m, p, o, cross = a @ self.r, a @ a.T, b @ self.r, b @ b.T, a @ b.T
        turned, cos, sin = np.array([[0, 1], [-1, 0]]) @ q, np.cos(phi_alpha), np.sin(phi_alpha)
        return (
            (q @ cross @ q - q @ p) * cos
            + (q @ cross @ turned - turned @ p) * sin
            - (q @ o @ q * cos**2 + turned @ o @ turned * sin**2) / 2
            - q @ o @ turned * sin * cos
            + q @ n
            - q @ m @ q / 2
        )

    def x_and_y(self, source):
        """Appendix A's."""
        q, a = self.q(source), self.basis(paper(source)[1])
        n = a @ self.r
        return q @ q * np.square(a).sum() / 2 - q @ n, q[0] * n[1] - q[1] * n[0]

    def over_phase(self, source, kpc=None):
        return logsumexp(self.by_expansion(source, PHASES, kpc)) - np.log(len(PHASES))

    def over_distance(self, source, kpc, log_weights):
        return logsumexp([self.over_phase(source, x) for x in kpc] + log_weights)


def paper(source):
    """ζ, ω0, cos ι, ψ and φ0 from cwcore's parameters."""
    omega = np.pi * 10 ** source["log10_fgw"]
    zeta = 10 ** source["log10_h"] / (2 * omega ** (2 / 3))
    return zeta, omega, source["cos_inc"], source["psi"], -source["phase0"] / 2
