"""cwcore beside its peers, and against its own targets. Name groups to run only those."""

import itertools
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import cwcore
from cwcore.analyses.plan import Plan
from cwcore.inference import multinest, tempering
from cwcore.inference.run import Run
from cwcore.likelihood.array import core_of
from cwcore.signals import binary, sky
from cwcore.signals.waveforms import ECCENTRIC
from tests.support import mock, peers, reference
from tests.support.listing import listing_faults
from validation import Table

from .measuring import in_turn, prior_draws, process, seconds

Row = tuple[str, str, str, str, bool]
CIRCULAR = "monochromatic", "chirping"
SAMPLED = "--common-log10-amplitude -18 -11 --common-gamma 0 7 --correlation hellings-downs"


def _time(value: float) -> str:
    unit, scale = ("µs", 1e6) if value < 1e-3 else ("ms", 1e3) if value < 1 else ("s", 1)
    return f"{value * scale:.3g} {unit}"


def ratio(what: str, ours: float, theirs: float, target: float) -> Row:
    times = theirs / ours
    shown = f"{times:,.0f}×" if times > 30 else f"{times:.3g}×"
    return what, f"{_time(ours)} and {_time(theirs)}", shown, f"{target:,g}×", times >= target


def at_most(what: str, ours: float, other: float, most: float) -> Row:
    times = f"{_time(ours)} and {_time(other)}"
    return what, times, f"{ours / other:.2f}×", f"at most {most:g}×", ours <= most * other


def budget(what: str, time: float, most: float, memory: float = 0, room: float = 0) -> Row:
    used, allowed = (
        f"{t:.3g} s" + f", {m:,.0f} MB" * bool(m) for t, m in [(time, memory), (most, room)]
    )
    return what, used, "", allowed, time <= most and memory <= room


def likelihood() -> Iterator[Row]:
    array, theirs = reference.array("epta_dr2"), peers.read(reference.folder("epta_dr2"))
    model = peers.pta(theirs, array.noise, peers.wave(array.tref))
    fixed, marginal = (
        cwcore.Likelihood(array, m, threads=1) for m in ("fixed-distance", "marginal")
    )
    both, rows = cwcore.Likelihood(array, threads=2), prior_draws(marginal, 20_000)
    values = [
        peers.wave_values(dict(zip(fixed.names, x, strict=True)), array.names) for x in rows[:4]
    ]
    with threadpool_limits(1, user_api="blas"):
        rival, *times = in_turn(
            lambda: [model.get_lnlikelihood(one) for one in values],
            lambda: fixed(rows),
            lambda: marginal(rows),
            lambda: [marginal(row) for row in rows[:4000]],
            rounds=11,
        )
    rival, (fast, slow, alone) = rival / 4, np.divide(times, [20_000, 20_000, 4000])
    yield ratio("`fixed-distance` against enterprise", fast, rival, 25_000)
    yield ratio("`marginal` against enterprise", slow, rival, 6000)
    yield ratio("`marginal`, one source a call, against enterprise", alone, rival, 1000)
    one, two = np.divide(in_turn(lambda: marginal(rows), lambda: both(rows), rounds=11), 20_000)
    yield ratio("Two threads against one", two, one, 1.85)


def _rival_fp(pulsars: list, noise: cwcore.NoiseModel) -> tuple[str, Callable, Callable]:
    """The rival's name, its set-up, and its Fp as a function of that and the frequencies."""
    if find_spec("fastfp") is None:
        from enterprise_extensions.frequentist.F_statistic import FpStat

        return (
            "enterprise_extensions (fastfp is not installed)",
            lambda: FpStat(pulsars, {}, pta=peers.pta(pulsars, noise)),
            lambda ready, fgw: [ready.compute_Fp(f) for f in fgw],
        )
    import jax
    from fastfp.fastfp import FastFp
    from fastfp.utils import get_mats_fp

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.vmap(FastFp(pulsars, peers.pta(pulsars, noise)), (0, None, None, None)))
    return (
        "fastfp",
        lambda: jax.device_put(get_mats_fp(peers.pta(pulsars, noise), {})),
        lambda ready, fgw: np.asarray(compiled(fgw, *ready)),
    )


def fp() -> Iterator[Row]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])  # JAX has no other way to keep to one thread
    ours, theirs = reference.pulsars("epta_dr2"), peers.read(reference.folder("epta_dr2"))
    noise, fgw = reference.noise("epta_dr2"), np.linspace(1e-9, 1e-7, 1000)
    with threadpool_limits(1, user_api="blas"):
        name, prepare, evaluate = _rival_fp(theirs, noise)
        array, ready = reference.array("epta_dr2"), prepare()
        times = in_turn(
            lambda: cwcore.PulsarArray(ours, noise, threads=1),
            lambda: [cwcore.fp(array, fgw) for _ in range(100)],
            prepare,
            lambda: evaluate(ready, fgw),
            rounds=3,
        )
    os.sched_setaffinity(0, cores)
    setup, call, rival_setup, rival = np.divide(times, [1, 100, 1, 1])
    yield ratio(
        f"Fp at 1,000 frequencies with set-up, against {name}",
        setup + call,
        rival_setup + rival,
        10,
    )
    yield ratio("The same without set-up", call, rival, 1000)


def samplers() -> Iterator[Row]:
    array = reference.array("type1_snr6")
    target = Plan(core_of(array), threads=2).model
    bare, whole = in_turn(
        lambda: cwcore.search(array, threads=2, dropout=False),
        lambda: cwcore.search(array, threads=2),
        rounds=3,
    )
    rival = seconds(lambda: multinest.explore(target, multinest.Options(), Run(0)))
    yield ratio("Search of Type I at SNR 6, against MultiNest alone", bare, rival, 4)
    yield ratio("The same with all 36 dropout values", whole, rival, 4)

    # The shortest run that the options allow, which then stops as soon as its error is 0.3.
    array, options = cwcore.simulate("II", snr=4, seed=1).array, tempering.Options(burn_in=200)
    target = Plan(core_of(array), "full", threads=2).model
    ours, rival = in_turn(
        lambda: cwcore.search(array, threads=2),
        lambda: tempering.explore(target, options, Run(0)),
        rounds=3,
        warm=False,
    )
    *cells, _, _ = ratio(
        "Two samplers on one kernel: a search against `full` to 0.3", ours, rival, 0
    )
    yield *cells, "none", True


def commands() -> Iterator[Row]:
    flags = [
        "--common-log10-amplitude",
        "-14.6",
        "--common-gamma",
        "4.3333",
        "--common-components",
        "9",
    ]
    with tempfile.TemporaryDirectory() as out:
        command = "-m", "cwcore", "search", reference.folder("epta_dr2"), *flags, "--overwrite"
        time, memory = np.median([process(*command, "--out", out)[:2] for _ in range(5)], axis=0)
    yield budget("The whole EPTA command", time, 5, memory, 500)
    code = (
        "import cwcore; from tests.support.reference import folder, noise; "
        "cwcore.PulsarArray(folder('ng15'), noise('ng15', auto=True), 3.2e-7)"
    )
    time, memory = np.median([process("-c", code)[:2] for _ in range(3)], axis=0)
    yield budget("Reading and set-up of ng15 up to 320 nHz", time, 10, memory, 1500)


def _limits(count: int, mapped: bool) -> tuple[float, bool]:
    """The seconds for so many limits on EPTA's data, and whether all converged."""
    array, (cos_theta, phi), found = reference.array("epta_dr2"), sky.even_points(count), []
    fgw, places = np.logspace(-9, -7, count), {}
    if mapped:
        fgw, places = np.array(1e-8), {"cos_gwtheta": cos_theta, "gwphi": phi}
    time = seconds(lambda: found.append(cwcore.upper_limit(array, fgw, **places)))
    return time, bool(found[0].converged.all())


def _if_converged(row: Row, converged: bool) -> Row:
    what, used, calls, allowed, passed = row
    return what + ", not converged" * (not converged), used, calls, allowed, passed and converged


def limits() -> Iterator[Row]:
    for what, count, most in [("at 100 frequencies", 100, 130), ("in 192 pixels", 192, 50)]:
        time, converged = _limits(count, mapped="pixels" in what)
        yield _if_converged(in_calls(f"EPTA limits {what}", time, most), converged)


def many_limits() -> Iterator[Row]:
    for kind in "frequency", "pixel":
        (few, _), (many, converged) = (_limits(n, mapped=kind == "pixel") for n in (100, 1000))
        yield _if_converged(
            at_most(f"1,000 limits against 100, by {kind}", many, few, 10), converged
        )


def loud() -> Iterator[Row]:
    array = cwcore.simulate("II", snr=100).array
    time = seconds(lambda: cwcore.search(array, dropout=False))
    yield in_calls("SNR 100 in nine pulsars, without dropout", time, 170)
    folder, values = reference.RELEASES / "mdc2", "group1_psr_noise.json"
    pulsars = cwcore.load_pulsars(
        folder / "g1_dataset_3b", noise_values=folder / values, timing="tempo2", ephemeris="DE440"
    )
    time = seconds(lambda: cwcore.search(cwcore.PulsarArray(pulsars), dropout=False))
    yield in_calls("The second mock challenge, without dropout", time, 500)


def campaign() -> Iterator[Row]:
    config, done = {"array": "II", "snrs": [0, 2, 4, 6, 8, 10], "realisations": 8}, []
    time = seconds(lambda: done.append(cwcore.campaign(config, workers=1).table))
    precise = cwcore.campaign(config | {"error": 0.02}).table["log_bayes"]
    rate, error = (
        3600 * len(precise) / time,
        np.sqrt(np.mean((done[0]["log_bayes"] - precise) ** 2)),
    )
    what = f"Type II searches in a core-hour, SNR 0 to 10; rms {error:.2f} from precise ln B"
    yield what, f"{rate:,.0f}", "", "3,600", rate >= 3600 and error <= 0.1


class Calls:
    """One fixed-noise likelihood of EPTA's data in enterprise: the unit of the longer budgets."""

    def __init__(self) -> None:
        self.array, theirs = reference.array("epta_dr2"), peers.read(reference.folder("epta_dr2"))
        self.model = peers.pta(theirs, self.array.noise, peers.wave(self.array.tref))
        like = cwcore.Likelihood(self.array)
        source = dict(zip(like.names, prior_draws(like, 1)[0], strict=True))
        self.steps = ({**source, "log10_h": -14 - 1e-3 * i} for i in itertools.count())  # uncached
        self.fastest = math.inf

    def _call(self) -> None:
        self.model.get_lnlikelihood(peers.wave_values(next(self.steps), self.array.names))

    def seconds(self) -> float:
        """Time it again, and give the fastest of this run, so that no slow spell flatters a row."""
        with threadpool_limits(1, user_api="blas"):
            self.fastest = min(self.fastest, *in_turn(self._call, rounds=15))
        return self.fastest


enterprise = cache(Calls)


def in_calls(what: str, time: float, most: float, memory: float = 0, room: float = math.inf) -> Row:
    calls = time / enterprise().seconds()
    used = f"{time:.3g} s" + f", {memory:,.0f} MB" * bool(memory)
    allowed = f"{most:,.0f} calls" if math.isfinite(most) else "none"
    allowed += f", {room:,.0f} MB" * math.isfinite(room)
    return what, used, f"{calls:,.0f} calls", allowed, calls <= most and memory <= room


def command(name: str, data: str, flags: str) -> tuple[float, float, str]:
    with tempfile.TemporaryDirectory() as out:
        return process("-m", "cwcore", name, reference.folder(data), *flags.split(), "--out", out)


def searched(what: str, data: str, flags: str, most: float, room: float = math.inf) -> Row:
    """A whole command without dropout, which must also converge."""
    with tempfile.TemporaryDirectory() as out:
        words = "search", reference.folder(data), *flags.split(), "--no-dropout", "--out", out
        time, memory, _ = process("-m", "cwcore", *words)
        converged = bool(cwcore.Result.load(out).converged)
    return _if_converged(in_calls(what, time, most, memory, room), converged)


def analysed(what: str, data: str, flags: str, most: float, room: float = math.inf) -> Row:
    """A whole analysis, of which every stage must also converge."""
    with tempfile.TemporaryDirectory() as out:
        words = "analyse", reference.folder(data), *flags.split(), "--out", out
        time, memory, _ = process("-m", "cwcore", *words)
        converged = bool(cwcore.Analysis.load(out).converged)
    return _if_converged(in_calls(f"`cwcore analyse` {what}", time, most, memory, room), converged)


def noise() -> Iterator[Row]:
    epta = f"{SAMPLED} --common-components 9 --sample spin"
    yield searched("EPTA with sampled noise and correlations", "epta_dr2", epta, 1000, 1000)
    more = f"{epta} --sample dm --sample chromatic"
    yield searched("The same with DM and chromatic noise", "epta_dr2", more, 4000)
    yield in_calls("EPTA's noise fit", command("noise", "epta_dr2", epta)[0], 200)


def ng15() -> Iterator[Row]:
    flags = f"{SAMPLED} --common-components 14 --sample spin-everywhere"
    yield searched("ng15 with spin noise everywhere and correlations", "ng15", flags, 6000)


def large() -> Iterator[Row]:
    fixed = "--common-log10-amplitude -14.62 --common-gamma 4.3333 --correlation hellings-downs"
    both, source = "--common-components 14 --error 0.1", "mock/large_source"
    yield searched("120 correlated pulsars, fixed noise", source, f"{fixed} {both}", 2000)
    flags = f"{SAMPLED} {both} --sample spin"
    yield searched("The same with sampled noise", source, flags, 8000, 2000)
    yield searched("The same without a source", "mock/large_background", flags, 8000, 2000)


def chirp() -> Iterator[Row]:
    array, theirs = reference.array("epta_dr2"), peers.read(reference.folder("epta_dr2"))
    plain, like = (cwcore.Likelihood(array, threads=1, waveform=name) for name in CIRCULAR)
    rows = prior_draws(like, 10_000)
    fast, model = rows[:1000].copy(), peers.pta(theirs, array.noise, peers.wave(array.tref, True))
    fast[:, 0] = -7.3
    fast[:, 2] = brentq(lambda x: binary.phase_drift(-7.3, x, array.span) - 5, 8, 10)
    values = [
        peers.wave_values(dict(zip(like.names, x, strict=True)), array.names) for x in fast[:4]
    ]
    with threadpool_limits(1, user_api="blas"):
        rival, one, other, five = np.divide(
            in_turn(
                lambda: [model.get_lnlikelihood(x) for x in values],
                *(partial(*pair) for pair in [(plain, rows), (like, rows), (like, fast)]),
                rounds=3,
            ),
            [4, len(rows), len(rows), len(fast)],
        )
    yield at_most("A chirping `marginal` call against a monochromatic one", other, one, 1.5)
    yield ratio("The same at a drift of 5 rad, against enterprise's chirp", five, rival, 1000)
    flags = "--common-log10-amplitude -14.6 --common-gamma 4.3333 --common-components 9 --waveform"
    one, other = (command("search", "epta_dr2", f"{flags} {name}")[0] for name in CIRCULAR)
    yield at_most("The chirping EPTA command against the monochromatic one", other, one, 1.5)


def eccentric_call() -> Iterator[Row]:
    """Sources of a detectable strain; faint ones, whose harmonics cannot matter, cost far less."""
    array, theirs = reference.array("epta_dr2"), peers.read(reference.folder("epta_dr2"))
    ranges = {"log10_fgw": (-8.3, -7.6), "log10_h": (-14.5, -14), "log10_mc": (8, 9.2)}
    columns = mock.sources(400, 0, ECCENTRIC, eccentricity=0.5, **ranges)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 400, len(array)))
    columns |= {"pulsar_phase": angles[0], "pulsar_anomaly": angles[1]}
    columns["pulsar_distance"] = np.tile([x.distance.kpc for x in array.pulsars], (400, 1))
    models = [
        peers.pta(theirs, array.noise, peers.eccentric_wave(x, array.tref))
        for x in mock.each(columns)[:4]
    ]
    strains = (-14 - 1e-3 * i for i in itertools.count())  # enterprise caches a repeated call
    methods = "full", "fixed-distance", "marginal"
    likes = [cwcore.Likelihood(array, x, threads=1, waveform="eccentric") for x in methods]
    chirping = cwcore.Likelihood(array, threads=1, waveform="chirping")
    with threadpool_limits(1, user_api="blas"):
        rival, *times, nearly, plain = in_turn(
            lambda: [x.get_lnlikelihood({"cw_log10_h": next(strains)}) for x in models],
            *(partial(x, columns) for x in likes),
            lambda: likes[-1](columns | {"eccentricity": 1e-3}),
            lambda: chirping(columns),
            rounds=5,
        )
    for method, time in zip(methods, times, strict=True):
        yield ratio(f"`{method}` at e = 0.5, against enterprise's", time / 400, rival / 4, 100)
    yield at_most("`marginal` at e = 0.001, against a chirp", nearly / 400, plain / 400, 2)


def eccentric() -> Iterator[Row]:
    flags = "--waveform eccentric --range log10_fgw -9 -7.4 --error 0.1 --common-components 14"
    fixed = f"{flags} --common-log10-amplitude -14.62"
    yield searched("An eccentric binary in 30 pulsars", "mock/eccentric", fixed, 15_000, 4000)


def eccentric_noise() -> Iterator[Row]:
    flags = "--waveform eccentric --range log10_fgw -9 -7.4 --error 0.1 --common-components 14"
    what = "The same with sampled, correlated noise"
    yield searched(what, "mock/eccentric", f"{flags} {SAMPLED} --sample spin", math.inf)


def several() -> Iterator[Row]:
    """It passes only if it lists the loud sources too. `validation.several` checks more."""
    data, flags = reference.folder("mock/four_sources"), f"{SAMPLED} --common-components 14"
    with tempfile.TemporaryDirectory() as out:
        words = f"{flags} --sample spin --waveform chirping --most 6".split()
        time, memory, _ = process("-m", "cwcore", "search", data, *words, "--out", out)
        found = cwcore.SeveralResult.load(out)
    missed, false = listing_faults(found, json.loads((data / "truth.json").read_text())["sources"])
    row = in_calls("Up to six sources in 60 pulsars", time, 30_000, memory, 2000)
    *cells, passed = _if_converged(row, found.converged)
    yield *cells, passed and not (missed or false)


def quick() -> Iterator[Row]:
    yield analysed("with `--quick` on EPTA", "epta_dr2", "--quick", 400)


def catalogue() -> Iterator[Row]:
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        rows = np.random.default_rng(0).uniform([0, -60, 0.01, 1], [360, 60, 1, 6], (114, 4))
        np.savetxt(file.name, rows, "%g", ",", header="ra,dec,z,period (yr)", comments="")
        flags = f"--catalogue {file.name} --sample spin --common-components 9"
        flags += " --common-log10-amplitude -18 -11 --common-gamma 0 7"
        yield in_calls(
            "114 targets with sampled noise", command("target", "epta_dr2", flags)[0], 5000
        )


def paper() -> Iterator[Row]:
    yield analysed("on EPTA", "epta_dr2", "", 4000, 2000)


def candidate() -> Iterator[Row]:
    yield analysed("with a candidate at SNR 10", "type1_snr10", "", 12_000)


def large_paper() -> Iterator[Row]:
    yield analysed("on 120 pulsars", "mock/large_source", "", 40_000, 4000)


GROUPS = {
    group.__name__: group
    for some in [
        (commands, likelihood, chirp, noise, ng15, large),
        (samplers, limits, many_limits, loud, campaign, fp, quick),
        (several, eccentric_call, eccentric, eccentric_noise),
        (catalogue, paper, candidate, large_paper),
    ]
    for group in some
}


def main() -> None:
    print(f"cwcore {cwcore.__version__}, {cwcore.instruction_set()}\n")
    with Table("What", "Measured", "Ratio", "Target") as table:
        for name in sys.argv[1:] or GROUPS:
            enterprise().seconds()  # before the group's first row; `in_calls` follows each row
            for *cells, passed in GROUPS[name]():
                table.row(*cells, passed=passed)
    print(f"\nA call took {_time(enterprise().fastest)} at its fastest.")


if __name__ == "__main__":
    main()
