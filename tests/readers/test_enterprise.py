"""`from_enterprise`, against the matrices of the PTA that it was given."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import cwcore
from cwcore import NoiseModel, PulsarArray
from cwcore.likelihood.array import core_of
from tests.support import mock, peers, processes

pytestmark = [pytest.mark.needs("enterprise_extensions"), pytest.mark.xdist_group("pint")]
FREQUENCIES = [4e-9, 2e-8, 7e-8]


@pytest.fixture(scope="module")
def psrs(tmp_path_factory):
    cwcore.save_pulsars([mock.pulsar(0), mock.pulsar(1)], folder := tmp_path_factory.mktemp("psrs"))
    return peers.read(folder)


@pytest.fixture(scope="module")
def parts():
    from enterprise.signals import gp_priors, gp_signals, selections, utils, white_signals
    from enterprise.signals.deterministic_signals import Deterministic
    from enterprise.signals.parameter import Constant, Uniform
    from enterprise_extensions import gp_kernels
    from enterprise_extensions.chromatic import chrom_exp_decay

    split = {"selection": selections.Selection(selections.by_backend)}
    ecorr = {"log10_ecorr": Uniform(-6.8, -6.2), **split}
    law = {"log10_A": Uniform(-14, -13.5), "gamma": Uniform(2, 4)}
    kernel = gp_kernels.periodic_kernel(
        log10_sigma=Uniform(-6.5, -6),
        log10_ell=Uniform(2, 3),
        log10_gam_p=Uniform(-1, 0),
        log10_p=Uniform(-0.2, 0.2),
    )
    shape = {"log10_Amp": Uniform(-6.5, -6), "log10_tau": Constant(1.6), "t0": Constant(54900)}
    shared = {name: x(f"both_{name}") for name, x in law.items()}
    fixed = utils.powerlaw(log10_A=Constant(-14.5), gamma=Constant(4.0))
    return SimpleNamespace(
        timing=gp_signals.TimingModel(use_svd=True),
        marginalised=gp_signals.MarginalizingTimingModel(use_svd=True),
        white=white_signals.MeasurementNoise(Uniform(0.8, 1.3), Uniform(-7, -6.5), **split),
        equad=white_signals.TNEquadNoise(Uniform(-7, -6.5)),
        ecorr=white_signals.EcorrKernelNoise(**ecorr, method="sherman-morrison"),
        block=white_signals.EcorrKernelNoise(**ecorr, method="block"),
        sparse=white_signals.EcorrKernelNoise(**ecorr, method="sparse"),
        basis_ecorr=gp_signals.EcorrBasisModel(**ecorr),
        daily=gp_signals.BasisGP(
            gp_signals.ecorr_basis_prior(log10_ecorr=Uniform(-6.8, -6.2)),
            utils.create_quantization_matrix(dt=30 * 86400),
            name="monthly",
        ),
        spin=gp_signals.FourierBasisGP(utils.powerlaw(**law), components=12, Tspan=4.4e8),
        turnover=gp_signals.FourierBasisGP(
            gp_priors.turnover(**law, lf0=Uniform(-8.3, -8), kappa=Constant(5)), name="turnover"
        ),
        spectrum=gp_signals.FourierBasisGP(
            gp_priors.free_spectrum(log10_rho=Uniform(-7, -6, size=5)), components=5, name="free"
        ),
        periodic=gp_signals.BasisGP(
            kernel, gp_kernels.linear_interp_basis_dm(dt=30 * 86400), name="dm"
        ),
        dip=Deterministic(chrom_exp_decay(**shape, sign_param=-1, idx=2), name="dip"),
        shared=gp_signals.FourierBasisGP(utils.powerlaw(**shared), name="slow"),
        constant=gp_signals.FourierBasisGP(fixed, Tspan=4e8, name="slow"),
        own_spans=gp_signals.FourierBasisGP(fixed, name="slow"),
        alike=gp_signals.FourierBasisGP(fixed),
        fast=gp_signals.FourierBasisGP(utils.powerlaw(**law), components=40, name="hf_noise"),
        bent=gp_signals.FourierBasisGP(gp_priors.turnover(**law, lf0=Uniform(-8.3, -8))),
        correlated=gp_signals.FourierBasisCommonGP(
            utils.powerlaw(**shared), utils.hd_orf(), Tspan=4e8
        ),
        named=gp_signals.FourierBasisGP(fixed, name="gw"),
        wave=peers.wave(4.7e9),
    )


def built(parts, names, psrs):
    from enterprise.signals.signal_base import PTA

    first, *others = (getattr(parts, name) for name in names.split())
    pta, rng = PTA([sum(others, first)(psr) for psr in psrs]), np.random.default_rng(0)
    ends = {x.name: (x.prior._defaults, x.size) for x in pta.params}
    return pta, {
        k: rng.uniform(x.get("pmin", 0), x.get("pmax", 1), n) for k, (x, n) in ends.items()
    }


def enterprises_fp(pta, psrs, values):
    """With (x|y) = xᵀN⁻¹y − (TᵀN⁻¹x)ᵀ (Φ⁻¹ + TᵀN⁻¹T)⁻¹ (TᵀN⁻¹y), as its likelihood has it."""
    total = np.zeros(len(FREQUENCIES))
    matrices = (
        pta.get_ndiag(values),
        pta.get_basis(values),
        pta.get_phiinv(values),
        pta.get_delay(values),
    )
    for psr, white, basis, prior, delay in zip(psrs, *matrices, strict=True):
        for i, angles in enumerate(2 * np.pi * np.outer(FREQUENCIES, psr.toas)):
            x = np.column_stack([psr.residuals - delay, np.cos(angles), np.sin(angles), basis])
            gram = np.array(white.solve(x, left_array=x))
            inner = gram[3:, 3:] + (np.diag(prior) if prior.ndim == 1 else prior)
            left = gram[:3, :3] - gram[:3, 3:] @ np.linalg.solve(inner, gram[3:, :3])
            total[i] += left[0, 1:] @ np.linalg.solve(left[1:, 1:], left[1:, 0]) / 2
    return total


@pytest.mark.parametrize(
    ("names", "used"),
    [
        ("timing white ecorr spin periodic dip", "ECORR spin(12) dm(tabulated) dip(tabulated)"),
        ("timing white equad block turnover", "ECORR turnover(tabulated)"),
        ("marginalised white ecorr spectrum", "ECORR free(tabulated)"),
        ("timing white sparse daily", "ECORR monthly(tabulated)"),
        ("white basis_ecorr fast spin", "ECORR spin(12) hf_noise(tabulated)"),
    ],
)
def test_fp_is_enterprises(parts, psrs, names, used):
    pta, values = built(parts, names, psrs)
    array = PulsarArray(cwcore.from_enterprise(pta, psrs, values))
    np.testing.assert_allclose(
        cwcore.fp(array, FREQUENCIES), enterprises_fp(pta, psrs, values), rtol=1e-4
    )
    assert " ".join(array.describe()[0]["noise_used"]) == f"EFAC {used}"


def test_they_are_saved_sampled_and_joined_without_enterprise(parts, psrs, tmp_path):
    pta, values = built(parts, "timing white ecorr spin periodic dip", psrs)
    pulsars = cwcore.from_enterprise(pta, psrs, values)
    cwcore.save_pulsars(pulsars, tmp_path)
    code = "import sys; sys.modules['enterprise'] = None; import cwcore\n"
    code += f"print(cwcore.fp(cwcore.PulsarArray({str(tmp_path)!r}), 2e-8))"
    expected = cwcore.fp(PulsarArray(pulsars), 2e-8)
    assert float(processes.python(code).split()[-1]) == pytest.approx(expected, rel=1e-9)

    model = NoiseModel(cwcore.PowerLaw((-16, -13), components=4), sample=["spin"])
    assert [len(x.own.names) for x in core_of(PulsarArray(pulsars, model)).free] == [2, 2]
    joined = cwcore.combine(pulsars, [mock.pulsar(2)], names=["a", "b"])
    assert cwcore.fp(PulsarArray(joined).without("b"), 2e-8) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(cwcore.InputError, match=r"came from enterprise.*count twice"):
        PulsarArray(cwcore.load_pulsars(pulsars, noise_values={"efac": 1.0}))


def test_a_part_from_enterprise_joins_one_with_keys(parts, psrs):
    pta, values = built(parts, "timing white ecorr periodic dip", psrs[:1])
    (first,) = cwcore.from_enterprise(pta, psrs[:1], values)
    values = {k: x for k, x in mock.VALUES.items() if "red_noise" not in k}
    other = replace(mock.pulsar(4, values), pos=first.pos)
    array = PulsarArray(
        cwcore.combine([first], [other], noise=[None, mock.NOISE], names=["a", "b"])
    )
    alone = [PulsarArray([first]), PulsarArray([other], replace(mock.NOISE, common=None))]
    squares = [x.describe()[0]["chi_squared"] for x in (array, *alone)]
    assert squares[0] == pytest.approx(sum(squares[1:]), rel=1e-6)
    assert cwcore.fp(array.without("b"), 2e-8) == pytest.approx(cwcore.fp(alone[0], 2e-8), rel=1e-4)


@pytest.mark.parametrize("name", ["shared", "constant", "own_spans", "correlated", "named", "wave"])
def test_nothing_counts_twice(parts, psrs, name):
    words = "is a source" if name == "wave" else r"is a common process.*NoiseModel\(common="
    pta, values = built(parts, f"timing white {name}", psrs)
    with pytest.raises(cwcore.InputError, match=words):
        cwcore.from_enterprise(pta, psrs, values)


def test_what_may_count_twice_is_warned_of(parts, psrs):
    pta, values = built(parts, "timing white alike", psrs)
    with pytest.warns(cwcore.CwcoreWarning, match="'red_noise' has one spectrum in every pulsar"):
        cwcore.from_enterprise(pta, psrs, values)
    pta, values = built(parts, "timing white bent", psrs[:1])
    (first,) = cwcore.from_enterprise(pta, psrs[:1], values)
    pulsars = cwcore.combine([first], [replace(mock.pulsar(4), pos=first.pos)])
    with pytest.warns(cwcore.CwcoreWarning, match=r"both in the noise from enterprise.*_red_noise"):
        PulsarArray(pulsars)
    cured = PulsarArray(pulsars, NoiseModel(ignore=["red_noise*"]))
    assert not any("enterprise and" in text for text in cured.warnings)


def test_another_order_of_the_toas_is_refused(parts, psrs):
    pta, values = built(parts, "timing white spin", psrs[:1])
    (pulsar,) = cwcore.load_pulsars(psrs[:1])
    columns = "toas", "residuals", "toaerrs", "freqs", "backend_flags", "Mmat"
    turned = replace(pulsar, **{name: getattr(pulsar, name)[::-1] for name in columns})
    with pytest.raises(cwcore.InputError, match="in another order"):
        cwcore.from_enterprise(pta, [turned], values)


def test_what_is_missing_is_named(parts, psrs):
    pta, values = built(parts, "timing white spin", psrs)
    with pytest.raises(cwcore.InputError, match=f"{psrs[1].name.replace('+', '.')} must be both"):
        cwcore.from_enterprise(pta, psrs[:1], values)
    with pytest.raises(cwcore.InputError, match=r"values lacks \S+_red_noise_gamma"):
        cwcore.from_enterprise(pta, psrs, {k: x for k, x in values.items() if "gamma" not in k})
