"""Each function draws figures and prints the numbers that the docs quote."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

import cwcore
from cwcore import plots, summaries
from cwcore.analyses.cautions import DRIFT, DRIFT_SHARE
from cwcore.base.units import YEAR
from cwcore.likelihood.array import core_of
from cwcore.plots.canvas import figure
from cwcore.signals import binary
from cwcore.signals.prior import Prior, PriorCube
from cwcore.signals.sky import direction
from tests.support import reference

from .runs import EVOLVING, MP, WEAK, Runs

Figures = Iterator[tuple[str, Figure]]
SOURCES = (EVOLVING["name"], WEAK["name"])


def against_integration(runs: Runs) -> Figures:
    drawing = figure(10, 4)
    for axes, kind in zip(drawing.subplots(1, 2), ["I", "III"], strict=True):
        fast, slow = runs.by_snr(kind).where(method=MP), runs.integration(kind).where()
        for i in np.unique(slow.table["realisation"]):
            ours, full = fast.where(realisation=i).table, slow.where(realisation=i).table
            style = {"color": f"C{i}", "fillstyle": "none", "label": f"full, realisation {i}"}
            axes.errorbar(full["snr"], full["log_bayes"], full["log_bayes_error"], fmt="o", **style)
            axes.plot(ours["snr"], ours["log_bayes"], "x--", color=f"C{i}", label="$M_p$")
            gaps = ours["log_bayes"][np.isin(ours["snr"], full["snr"])] - full["log_bayes"]
            print(f"Type {kind}: M_p − full = {gaps.round(2)} ± {full['log_bayes_error'].round(2)}")
        axes.set(title=f"Type {kind}", xlabel="SNR", ylabel=r"$\ln B$")
        axes.legend()
    yield "against_integration", drawing


def evolving_or_not(runs: Runs) -> Figures:
    axes = (drawing := figure()).add_subplot(xlabel="SNR", ylabel=r"$\ln B$")
    for i, kind in enumerate(["I", "II", "III"]):
        tables = [
            runs.by_snr(kind).where(method=m, realisation=0).table for m in (MP, "nonevolving")
        ]
        for table, style, label in zip(tables, ["o-", "x--"], ["evolving", "not"], strict=True):
            axes.plot(
                table["snr"], table["log_bayes"], style, color=f"C{i}", label=f"{kind}, {label}"
            )
        print(
            f"Type {kind}, top SNR: ln B evolving and not",
            [round(float(t["log_bayes"][-1]), 1) for t in tables],
        )
    axes.legend()
    yield "evolving_by_snr", drawing

    axes = (drawing := figure()).add_subplot(
        xlabel=r"$\ln B$: evolving − not", ylabel="realisations"
    )
    for source in SOURCES:
        gaps = _gaps(runs.estimation().where(source=source), MP, "nonevolving")
        axes.hist(gaps, 25, histtype="step", label=source)
        print(
            f"{source}: evolving − non-evolving ln B = {gaps.mean():.2f}, scatter {gaps.std():.2f}"
        )
    axes.legend()
    yield "evolving_differences", drawing


def _gaps(campaign: cwcore.Campaign, one: str, other: str) -> np.ndarray:
    first, second = (campaign.where(method=m).table["log_bayes"] for m in (one, other))
    return first - second


def edf(runs: Runs) -> Figures:
    for method in (MP, "marginal"):
        parts = {source: runs.estimation().where(source=source) for source in SOURCES}
        parts |= {"offset distances": runs.offset(), "from the prior": runs.from_prior(method)}
        tables = [part.where(method=method).table for part in parts.values()]
        joined = {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}
        joined["source"] = np.repeat(list(parts), [len(table["job"]) for table in tables])
        joined["snr"] = np.zeros(len(joined["job"]))
        for name, part in parts.items():
            levels, shares, sag = summaries.edf(part.where(method=method))
            print(f"EDF of {method}, {name}: sag {sag:.2f}, bulge {np.max(shares - levels):.2f}")
        yield f"edf_{method}", plots.edf(cwcore.Campaign(joined, {}, {}))
    gaps = _gaps(runs.estimation(), MP, "marginal")
    print(f"M_p − marginal ln B = {gaps.mean():.3f}, scatter {gaps.std():.3f}")


def best_points(runs: Runs) -> Figures:
    cases = {
        "best_evolving": runs.offset().where(method=MP),
        "best_weak": runs.estimation().where(method=MP, source=SOURCES[1]),
        "best_pml_evolving": runs.estimation().where(method="pml", source=SOURCES[0]),
        "best_pml_weak": runs.estimation().where(method="pml", source=SOURCES[1]),
    }
    for name, campaign in cases.items():
        table, names = (
            campaign.table,
            ("log10_mc", "log10_dist", "log10_fgw", "gwphi", "cos_gwtheta", "cos_inc"),
        )
        true, best = (
            direction(table[f"{x}_cos_gwtheta"], table[f"{x}_gwphi"]) for x in ("true", "best")
        )
        miss = np.median(np.degrees(np.arccos((true * best).sum(axis=1))))
        ranks = {key: float(table[f"rank_{key}"].mean().round(2)) for key in names}
        print(
            f"{name}: median sky miss {miss:.0f}°; the truth's rank in the mean posterior {ranks}"
        )
        yield name, plots.best_points(campaign)
    for source in SOURCES:
        gaps = _gaps(runs.estimation().where(source=source), "pml", "nonevolving")
        print(f"{source}: pml − nonevolving ln B = {gaps.mean():.2f}, scatter {gaps.std():.2f}")


def roc(runs: Runs) -> Figures:
    campaign = runs.classification()
    null = campaign.where(snr=0).table["log_bayes"]
    for snr in (2, 4, 6):
        signal = campaign.where(snr=snr).table["log_bayes"]
        area, rate = summaries.roc(null, signal)[2], np.mean(signal > null.max())
        print(f"SNR {snr}: area {area:.3f}; {rate:.0%} exceed all the noise's ({null.max():.2f})")
        print(f"  ln B has the quartiles {np.quantile(signal, [0.25, 0.5, 0.75]).round(1)}")
    known = (runs.known_frequency().where(snr=snr).table["log_bayes"] for snr in (0, 6))
    print(f"SNR 6 at a known frequency: area {summaries.roc(*known)[2]:.3f}")
    print(f"The strain cut changes ln B by {-np.log(PriorCube(Prior.paper()).kept()):.2f}")
    yield "roc", plots.roc(campaign)


def overlaps(_: Runs) -> Figures:
    pulsars = {"Type I": cwcore.simulate("I").pulsars[3]}
    if reference.PRESENT:
        real = reference.pulsars("epta_dr2")
        pulsars["EPTA J0613-0200"] = next(p for p in real if p.name == "J0613-0200")
    else:
        pulsars["Type II, in place of real data"] = cwcore.simulate("II").pulsars[0]
    fgw, label = np.geomspace(2e-9, 4e-7, 1500), r"$|(A^1|A^2) / (A^1|A^1)|$"
    axes = (drawing := figure()).add_subplot(xlabel="frequency (Hz)", ylabel=label, ylim=(1e-5, 30))
    for name, pulsar in pulsars.items():
        array = cwcore.PulsarArray([pulsar], fmax=4e-7)
        cc, cs, ss = core_of(array).kernel.earth_overlaps(fgw, cwcore.instruction_set())[:, 0, 2:].T
        turn = 2 * np.pi * fgw * array.span  # the paper counts time from the first TOA
        mixed = cs * np.cos(turn) + (cc - ss) / 2 * np.sin(turn)
        ratio = np.abs(mixed / ((cc + ss) / 2 - (cc - ss) / 2 * np.cos(turn) + cs * np.sin(turn)))
        axes.loglog(fgw, ratio, linewidth=0.8, label=name)
        print(f"{name}: median overlap ratio above 100 nHz {np.median(ratio[fgw > 1e-7]):.2g}")
    axes.legend()
    yield "overlap_ratios", drawing


def statistics(_: Runs) -> Figures:
    table = cwcore.scan(cwcore.simulate("I", snr=10).array, np.linspace(2e-9, 1e-7, 300))
    for name in ("fp", "log_bp"):
        print(f"{name} is largest at {1e9 * table['fgw'][table[name].argmax()]:.1f} nHz")
    (drawing := plots.scan(table)).axes[1].clear()  # the paper sets Fp beside Bp, and not Fe
    drawing.axes[1].plot(1e9 * table["fgw"], table["log_bp"])
    drawing.axes[1].set(xlabel="frequency (nHz)", ylabel=r"$\ln B_p$")
    yield "fp_and_bp", drawing


def calibration(runs: Runs) -> Figures:
    campaign = runs.from_prior("marginal").where()
    detected = np.mean(campaign.table["log_bayes"] > 3)
    p_values = {name: float(f"{p:.2g}") for name, p in summaries.pp_test(campaign).items()}
    print(f"P-P test of {len(campaign)} sources, {detected:.0%} with ln B > 3: {p_values}")
    yield "pp", plots.pp(campaign)

    table = runs.chirping().where().table
    drift = binary.phase_drift(table["true_log10_fgw"], table["true_log10_mc"], 18.3 * YEAR)
    ranks = np.array([table[f"rank_{name}"] for name in ("log10_fgw", "log10_mc", "phase0")])
    inside, warned = np.abs(ranks - 0.5) < 0.45, table["drift_share"] > DRIFT_SHARE
    axes = (drawing := figure()).add_subplot(xscale="log", ylim=(-0.03, 1.03))
    axes.set(xlabel="true phase drift (rad)", ylabel="rank of the true frequency")
    for chosen, style, label in [(~warned, "o", "no warning"), (warned, "x", "warning")]:
        axes.plot(drift[chosen], ranks[0, chosen], style, markersize=4, label=label)
    axes.axvline(DRIFT, color="grey", linestyle=":")
    drawing.legend(loc="outside upper center", ncols=2, frameon=False)
    for low, high in pairwise([0, 0.15, 0.5, 1.5, 5, np.inf]):
        if (chosen := (drift >= low) & (drift < high)).any():
            print(
                f"Drift {low} to {high}: {chosen.sum()} sources, median SNR "
                f"{np.median(table['true_snr'][chosen]):.0f}; 90% intervals of frequency, mass and "
                f"phase hold {inside[:, chosen].mean(axis=1).round(2)}; "
                f"{warned[chosen].mean():.0%} warned"
            )
    yield "chirp", drawing


ALL = [
    overlaps,
    statistics,
    calibration,
    evolving_or_not,
    edf,
    best_points,
    roc,
    against_integration,
]
