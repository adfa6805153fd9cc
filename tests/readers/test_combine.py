"""Joined data sets, against the whole that they were cut from and against dense matrices."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

import cwcore
from cwcore import NoiseModel, PulsarArray
from cwcore.analyses.noise_fit import noise_values_at
from cwcore.base.cautions import collected_warnings
from cwcore.cli import main
from cwcore.data import provenance
from cwcore.data.joining import some_toas
from cwcore.likelihood.array import core_of
from cwcore.plots.report import closing
from cwcore.results.methods import paragraph
from tests.support import mock, oracle, reference
from tests.support.oracle import DAY, YEAR

FREQUENCIES = [4e-9, 2e-8, 7e-8]
AT_WORD = NoiseModel(equad="tempo2", dm_amplitude="enterprise")
TEMPONEST = NoiseModel(equad="temponest", dm_amplitude="enterprise")
SPIN = {"red_noise_log10_A": -13.8, "red_noise_gamma": 3.2}
LONG = mock.pulsar(0)


def renamed(pulsar, name, **fields):
    values = {key.replace(pulsar.name, name): x for key, x in pulsar.noisedict.items()}
    return replace(pulsar, name=name, noisedict=values, **fields)


# The same pulsar under its B name, with a shorter span, other spin noise and a better distance.
SHORT = renamed(
    mock.pulsar(1, mock.VALUES | {"red_noise_log10_A": -13, "dm_gp_gamma": 3}),
    "B1855+09",
    pos=LONG.pos,
    distance=cwcore.Distance(1.2, 0.01),
)
SHORT = replace(SHORT, toas=SHORT.toas + 3 * YEAR)


def fp(pulsars, model=None):
    return cwcore.fp(
        pulsars if isinstance(pulsars, PulsarArray) else PulsarArray(pulsars, model), FREQUENCIES
    )


@pytest.fixture(scope="module")
def joined():
    sets = [LONG, mock.pulsar(2)], [SHORT]
    return cwcore.combine(*sets, noise=[AT_WORD, TEMPONEST], names=["one", "two"])


@pytest.mark.parametrize(
    "cut", [LONG.toas < np.median(LONG.toas), np.arange(len(LONG.toas)) % 2 == 0]
)
def test_a_pulsar_cut_in_two_is_the_whole(cut):
    values = {
        f"{LONG.name}_{k}": x for k, x in (SPIN | {"efac": 1.1, "log10_t2equad": -6.6}).items()
    }
    whole = replace(LONG, Mmat=np.empty((len(cut), 0)), noisedict=values)
    again = cwcore.combine([some_toas(whole, cut)], [some_toas(whole, ~cut)], noise=[AT_WORD] * 2)
    sources = mock.sources(5, log10_h=(-14.5, -13))
    one, other = (cwcore.Likelihood(PulsarArray(x, mock.NOISE))(sources) for x in ([whole], again))
    np.testing.assert_allclose(other, one, rtol=1e-6, atol=1e-6)


def test_against_a_dense_covariance(joined):
    pulsar = joined[0]
    assert (pulsar.name, pulsar.distance) == (LONG.name, SHORT.distance)
    times, span = np.append(LONG.toas, SHORT.toas), np.ptp(pulsar.toas)
    own = [
        oracle.covariance(
            replace(x, noisedict={k: v for k, v in x.noisedict.items() if "red_noise" not in k}),
            span,
            temponest=x is SHORT,
        )
        for x in (LONG, SHORT)
    ]
    f = np.arange(1, 31) / span
    power = 100**-13.8 / (12 * np.pi**2) * YEAR**3 * (f * YEAR) ** -3.2 / span
    matrix = (
        block_diag(*own)
        + np.cos(2 * np.pi * np.subtract.outer(times, times)[..., None] * f) @ power
    )
    design = block_diag(LONG.Mmat, SHORT.Mmat)
    g = null_space((design / np.linalg.norm(design, axis=0)).T)
    w = np.linalg.solve(np.linalg.cholesky(g.T @ matrix @ g), g.T)
    data = w @ np.concatenate([x.residuals - oracle.dip(x) for x in (LONG, SHORT)])
    waves = [
        w @ np.column_stack([np.cos(x * times), np.sin(x * times)])
        for x in 2 * np.pi * np.array(FREQUENCIES)
    ]
    expected = [np.sum((np.linalg.qr(x)[0].T @ data) ** 2) / 2 for x in waves]
    np.testing.assert_allclose(fp([pulsar]), expected, rtol=1e-4)


def test_the_conventions_are_carried(joined, tmp_path):
    cwcore.save_pulsars(joined, tmp_path)
    np.testing.assert_allclose(fp(tmp_path), fp(joined), rtol=1e-9)
    with pytest.warns(cwcore.CwcoreWarning, match="settled when it was joined, so equad"):
        np.testing.assert_allclose(fp(joined, NoiseModel(equad="temponest")), fp(joined), rtol=1e-9)
    exported = noise_values_at(core_of(PulsarArray(joined)), {})
    np.testing.assert_allclose(
        fp(cwcore.load_pulsars(joined, noise_values=exported)), fp(joined), rtol=1e-9
    )
    with pytest.raises(cwcore.InputError, match=r"does not say which data set.*one: or two:"):
        PulsarArray(cwcore.load_pulsars(joined, noise_values=dict(LONG.noisedict)))


def test_joined_pulsars_can_be_joined_again(joined):
    first = cwcore.combine([LONG, mock.pulsar(2)], noise=[AT_WORD], names=["one"])
    np.testing.assert_allclose(fp(first), fp([LONG, mock.pulsar(2)], AT_WORD), rtol=1e-9)
    again = cwcore.combine(first, [SHORT], noise=[None, TEMPONEST])
    np.testing.assert_allclose(fp(again), fp(joined), rtol=1e-9)
    np.testing.assert_allclose(fp(cwcore.combine(joined)), fp(joined), rtol=1e-9)


def test_settings_keep_their_effect_or_are_warned_of(joined):
    priors = {"spin": cwcore.PowerLaw((-18, -12), (0, 7), components=50)}
    model = NoiseModel(sample=["spin"], priors=priors, ignore=[f"{LONG.name}_dm_gp*"])
    row = PulsarArray(joined, model).describe()[0]
    assert "spin(50, sampled)" in row["noise_used"]
    assert not any("dm(" in label for label in row["noise_used"])
    assert "Its spin noise is that of one." in row["repairs"]
    with pytest.warns(cwcore.CwcoreWarning, match="joined before.*the name x, equad"):
        cwcore.combine(joined, names=["x"], noise=[TEMPONEST])


def test_spin_noise_on_its_own_span_keeps_its_reach():
    own = replace(AT_WORD, span="pulsar")
    (pulsar,) = cwcore.combine([LONG], [SHORT], noise=[own, own])
    (spin,) = (
        x for x in core_of(PulsarArray([pulsar])).covariances[0].noise.processes if x.term == "spin"
    )
    assert spin.span == np.ptp(pulsar.toas)
    assert 30 / np.ptp(LONG.toas) <= spin.spectrum.components / spin.span < 31 / np.ptp(LONG.toas)


def test_sampled_noise_knows_the_parts(joined):
    array = PulsarArray(joined[:1], NoiseModel(sample=["spin", "dm"]))
    (free,) = core_of(array).free
    processes = "red_noise", "one:dm_gp", "two:dm_gp"
    assert free.own.names == [
        f"{LONG.name}_{x}_{y}" for x in processes for y in ("log10_A", "gamma")
    ]
    values = np.array([[-13.5, 3, -13.2, 2, -14.1, 1.0]])
    fixed = noise_values_at(core_of(array), dict(zip(free.own.names, values[0], strict=True)))
    (row,) = PulsarArray(cwcore.load_pulsars(joined[:1], noise_values=fixed)).describe()
    assert free.fit(np.empty((1, 0)), free.own.points(values))[1] == pytest.approx(
        row["chi_squared"], rel=1e-3
    )


@pytest.mark.parametrize("model", [None, NoiseModel(sample=["spin"])])
def test_a_data_set_can_be_left_out(joined, model):
    array = PulsarArray(joined, model)
    for name, names in [("two", array.names), ("one", [LONG.name])]:
        fewer = array.without(name)
        assert fewer.names == names
        assert (fewer.span, fewer.tref) == (array.span, array.tref)
        assert all(name not in row["data_sets"] for row in fewer.describe())
    if model is None:
        spin = {f"{LONG.name}_red_noise_span": array.span}
        alone = [replace(LONG, noisedict=LONG.noisedict | spin)]
        np.testing.assert_allclose(
            fp(array.without("two", mock.NAMES[2])), fp(alone, AT_WORD), rtol=1e-4
        )
    with pytest.raises(cwcore.InputError, match="leave no pulsar"):
        array.without("one", "two")


def test_the_command_and_a_candidates_dropout(injected, tmp_path, capsys):
    pulsars = injected.array.pulsars
    halves = [[some_toas(x, np.arange(len(x.toas)) % 2 == i) for x in pulsars[i:]] for i in (0, 1)]
    for name, half in zip("ab", halves, strict=True):
        cwcore.save_pulsars(half, tmp_path / name)
    (file := tmp_path / "sets.toml").write_text(
        '[sets.a]\ndata = "a"\n[sets.b]\ndata = "b"\nnoise.equad = "tempo2"\n'
    )
    command = ["combine", str(file), "--out", str(out := tmp_path / "joined")]
    assert main(command) == 0
    assert main(command) == 2
    assert main(["inspect", str(out)]) == 0
    printed = capsys.readouterr()
    assert "--overwrite" in printed.err
    assert f"{pulsars[1].name} data sets: a (49 TOAs" in printed.out
    result = cwcore.search(PulsarArray(out), prior=mock.NARROW, error=0.1)
    alone = cwcore.search(PulsarArray(tmp_path / "a"), prior=mock.NARROW, error=0.1, dropout=False)
    assert result.log_bayes - result.data_set_dropout["b"] == pytest.approx(
        alone.log_bayes, abs=0.7
    )
    assert "without a" in str(result)
    assert "<h2>Data sets</h2>" in "".join(closing(result))
    assert "The data sets a and b were joined" in paragraph(result)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("keep = 'a'", "lists no data sets"),
        ("[sets.a]\nnoise.recipe = 'none'", r"\[sets.a\] of .* lacks its pulsars"),
        ("[sets.a]\ndata = 'x'\ntimeing = 'pint'", "Did you mean 'timing'"),
        ("[sets.a]\ndata = 'x'", "In the data set a: .*x does not exist"),
    ],
)
def test_a_wrong_file_is_named(text, words, tmp_path, capsys):
    (file := tmp_path / "sets.toml").write_text(text)
    assert main(["combine", str(file), "--out", str(tmp_path / "out")]) == 2
    assert re.search(words, capsys.readouterr().err)


def moved(pulsar, arcseconds):
    across = np.cross(pulsar.pos, [0, 0, 1])
    return pulsar.pos + np.radians(arcseconds / 3600) * across / np.linalg.norm(across)


@pytest.mark.parametrize(
    ("first", "second", "arcseconds", "expected"),
    [
        ("B1855+09", "J1857+0943", 1800, ["J1857+0943"]),
        ("B1802-07", "J1804-0735", 3, ["J1804-0735"]),
        ("J0100+1000_A", "J0100+1000_B", 0, ["J0100+1000"]),
        ("J0024-7204G", "J0024-7204I", 0.12, ["J0024-7204G", "J0024-7204I"]),
        ("J0100+1000", "J0100+1005", 300, ["J0100+1000", "J0100+1005"]),
    ],
)
def test_matching(first, second, arcseconds, expected):
    pair = renamed(LONG, first), renamed(SHORT, second, pos=moved(LONG, arcseconds))
    assert [x.name for x in cwcore.combine(pair[:1], pair[1:], noise=[AT_WORD] * 2)] == expected
    if arcseconds < 60:
        kinds = [x.kind for x in PulsarArray(pair, AT_WORD).warnings if "cwcore.combine" in x]
        assert kinds == ["same position"] * (len(expected) == 1)


def test_a_doubtful_neighbour_is_warned_of():
    pair = renamed(LONG, "J1623-2631"), renamed(SHORT, "J1623-2631B", pos=moved(LONG, 20))
    with pytest.warns(cwcore.CwcoreWarning, match="20 arcseconds apart, and are joined"):
        cwcore.combine(pair[:1], pair[1:], noise=[AT_WORD] * 2)


def test_one_name_twice_names_the_cure():
    with pytest.raises(cwcore.InputError, match=r"given twice.*cwcore\.combine"):
        PulsarArray([LONG, SHORT])
    with pytest.raises(cwcore.InputError, match=r"one name, but lie \S+ apart"):
        cwcore.combine([LONG], [replace(SHORT, pos=-LONG.pos)])


def with_flags(pulsar, **flags):
    return replace(pulsar, flags={k: np.full(len(pulsar.toas), x) for k, x in flags.items()})


LATE = LONG.toas > np.quantile(LONG.toas, 0.4)
EARLY = some_toas(LONG, LONG.toas < np.quantile(LONG.toas, 0.6))
IN_TCB = LONG.toas + 1.550519768e-8 * (LONG.toas - 43144 * DAY)
REDUCED_AGAIN = {"freqs": LONG.freqs + 0.01, "toaerrs": LONG.toaerrs * 0.7}


@pytest.mark.parametrize(
    ("other", "flags"),
    [
        (LONG, {}),
        (replace(LONG, toas=IN_TCB, residuals=LONG.residuals + 1e-15 * (LONG.toas - 5e9)), {}),
        (replace(LONG, toaerrs=1.1 * LONG.toaerrs, freqs=LONG.freqs * (1 + 1e-4)), {}),
        (replace(LONG, **REDUCED_AGAIN, toas=IN_TCB + 0.1), {"bw": "0.03"}),
        (
            replace(LONG, **REDUCED_AGAIN, toas=LONG.toas + 99),
            {"bw": "0.03", "tobs": "900", "telescope": "pks"},
        ),
    ],
    ids=[
        "copied",
        "refitted in TCB",
        "scaled and barycentred",
        "other channels",
        "other mid-points",
    ],
)
def test_toas_in_two_data_sets_count_once(other, flags):
    sets = [with_flags(EARLY, **flags)], [with_flags(some_toas(other, LATE), **flags)]
    options = {"noise": [AT_WORD] * 2, "names": ["a", "b"]}
    with pytest.raises(cwcore.InputError, match=r'a and b: J1857\+0943 \(\d+ TOAs.*keep="a"'):
        cwcore.combine(*sets, **options)
    for keep, (whole,) in zip("ab", sets, strict=True):
        (pulsar,) = cwcore.combine(*sets, **options, keep=keep)
        assert len(pulsar.toas) == len(LONG.toas)
        assert PulsarArray([pulsar]).describe()[0]["data_sets"][keep]["toas"] == len(whole.toas)


def test_a_whole_copy_goes_and_other_telescopes_stay():
    (pulsar,) = cwcore.combine([LONG], [LONG], keep="set2", noise=[AT_WORD] * 2)
    np.testing.assert_allclose(fp([pulsar]), fp([LONG], AT_WORD), rtol=1e-9)
    with pytest.raises(cwcore.InputError, match="stand in two"):
        cwcore.combine(*([with_flags(LONG, telescope=x)] for x in ("eff", "effix")))
    even = replace(LONG, toaerrs=0 * LONG.toaerrs + 3e-7)
    noise = np.random.default_rng(0).normal(0, 4e-7, len(LONG.toas))
    other = replace(even, residuals=even.residuals + noise)
    for pair in [
        (even, other),
        (with_flags(LONG, telescope="pks", bw="64"), with_flags(other, telescope="gbt", bw="64")),
    ]:
        (pulsar,) = cwcore.combine(pair[:1], pair[1:], noise=[AT_WORD] * 2)
        assert len(pulsar.toas) == 2 * len(LONG.toas)


def test_mixed_standards_name_their_risk(tmp_path):
    cwcore.save_pulsars([LONG], tmp_path)
    path = next(tmp_path.glob("*.feather")).rename(
        tmp_path / "v1_de421_bipm2019-J1857+0943.feather"
    )
    other = with_flags(SHORT, **{provenance.EPHEMERIS: "DE440", provenance.TIME_SCALE: "TT(TAI)"})
    with collected_warnings() as given:
        pulsars = cwcore.combine(path, [other], noise=[AT_WORD] * 2, names=["a", "b"])
    assert [x.fields["values"] for x in given] == [["DE421", "DE440"], ["TT(BIPM2019)", "TT(TAI)"]]
    assert "dipole" in given[0]
    assert given == [x for x in PulsarArray(pulsars).warnings if x.kind == "mixed standards"]


@pytest.mark.needs("shared")
def test_two_arrays_make_no_false_candidate():
    sets = [cwcore.load_pulsars(reference.ROOT / f"cases/two_arrays/*_{x}.feather") for x in "AB"]
    with pytest.warns(cwcore.CwcoreWarning, match=r"one position.*cwcore\.combine"):
        PulsarArray(sets[0] + sets[1])
    result = cwcore.search(PulsarArray(cwcore.combine(*sets)), dropout=False)
    assert result.log_bayes == pytest.approx(-0.19, abs=0.08)


@pytest.mark.needs("shared")
@pytest.mark.slow
def test_epta_with_nanograv():
    expected = reference.values("combined/epta_ng15")
    pulsars = {x.name: x for x in cwcore.combine(*map(reference.pulsars, ["epta_dr2", "ng15"]))}
    for case in expected["cases"]:
        pulsar = pulsars[case["epta_dr2"].removesuffix(".feather")]
        array = PulsarArray([pulsar], NoiseModel(cwcore.PowerLaw(*expected["common"])))
        assert len(pulsar.toas) == case["toas"]
        np.testing.assert_allclose(cwcore.fp(array, expected["fgw"]), case["fp"], 1e-3, 1e-3)


@pytest.mark.needs("shared", "tempo2")
@pytest.mark.slow
def test_epta_holds_inptas_observations(lean_tempo2):
    epta = cwcore.load_pulsars(reference.folder("epta_dr2") / "J1600-3053.feather")
    inpta = cwcore.load_pulsars(reference.RELEASES / "inpta_dr2/J1600-3053", timing="tempo2")
    with pytest.raises(cwcore.InputError, match="stand in two data sets"):
        cwcore.combine(epta, inpta)
    (pulsar,) = cwcore.combine(epta, inpta, names=["epta", "inpta"], keep="epta")
    india = pulsar.flags["pta"] == "InPTA"
    one, other = (india & (pulsar.flags["cw_set"] == name) for name in ("epta", "inpta"))
    hours, freqs = (
        np.abs(np.subtract.outer(x[one], x[other])) for x in (pulsar.toas / 3600, pulsar.freqs)
    )
    assert not ((hours < 1) & (freqs < 20)).any()  # its narrowest channels are 25 MHz apart
    assert (
        np.count_nonzero(pulsar.toas[other] > epta[0].toas.max())
        == np.count_nonzero(inpta[0].toas > epta[0].toas.max())
        > 500
    )
