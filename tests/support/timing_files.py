"""Par and tim files made of tempo2's keywords and commands, and the tempo2 program's reading.

A *feature* is a few lines that belong together. Their values are so large that a package that
misread them would miss tempo2's residuals by more than `TOLERANCE`.
"""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import cwcore
from cwcore.likelihood.array import core_of
from cwcore.readers.timing.with_tempo2 import runtime_folder
from cwcore.readers.timing.workers import CHILD_ENVIRONMENT

TOLERANCE = 2e-8  # s rms. With no feature at all, the packages differ by a few ns.
COUNT = 120
LONGITUDES, SIDEREAL = {"gbt": -79.8, "ao": -66.8, "pks": 148.3}, 360.985647  # degrees, and a day
BASE = """PSRJ {name}; RAJ 04:10:00.0 1; DECJ +12:00:00.0 1; F0 250.0 1; F1 -1.0e-15 1; PEPOCH 56000
POSEPOCH 56000; DMEPOCH 56000; DM 15.0 1; EPHVER 5; CLK TT(BIPM2019); EPHEM DE440; MODE 1"""
SCALES = {
    "TCB": "UNITS TCB; TIMEEPH IF99; DILATEFREQ Y",
    "TDB": "UNITS TDB; TIMEEPH FB90; DILATEFREQ N",
}
NUMBERED = "-pn"  # as a feature's flags, this gives every TOA its pulse number
PLAIN = "FORMAT 1;{0};{1};{2};{3}"


@dataclass(frozen=True)
class Feature:
    """Lines are separated by semicolons. Features of one `slot` exclude each other.

    `par` is added to the base, and `-KEY` takes a line out of it. `tim` holds the quarters of the
    TOAs as {0} to {3}, and `=NAME` starts another file. Every third TOA gets `flags`.
    """

    slot: str
    par: str = ""
    tim: str = PLAIN
    flags: str = ""


def _orbit(lines):
    return Feature("orbit", f"A1 9.2 1; {lines}")


def _tim(lines):
    return Feature("tim", tim=lines)


KEPLER = "PB 12.3 1; T0 56001.2 1; OM 130 1; ECC 0.02 1"
ROUND = "PB 1.53 1; TASC 56001.2 1; EPS1 2e-6 1; EPS2 -3e-6 1"
ECLIPTIC = "-RAJ; -DECJ; ELONG 62.7 1; ELAT -8.8 1"
MOTION = "PMRA 20; PMDEC -15; PX 2"
WAVES = "; ".join(f"IFUNC{i + 1} {54400 + 400 * i} {2e-6 * np.sin(2 * i):.3e} 0" for i in range(10))
OFFSETS = "; ".join(f"DMOFF {54400 + 600 * i} {1e-3 * np.sin(2 * i):.3e} 0" for i in range(7))
RANGES = "DMXR1_0001 54000; DMXR2_0001 55400; DMXR1_0003 55400; DMXR2_0003 56100"
FEATURES = {
    "spin derivatives": Feature("spin", "F2 3e-26 1; F3 4e-34"),
    "period": Feature("spin", "-F0; -F1; P0 0.004 1; P1 1.6e-5 1"),
    "proper motion": Feature("sky", MOTION),
    "fitted motion": Feature("sky", "PMRA 20 1 0.1; PMDEC -15 0.1; PX 2 1"),
    "no epochs": Feature("sky", f"-POSEPOCH; -DMEPOCH; {MOTION}"),
    "short position": Feature("sky", "-RAJ; -DECJ; RA 04:10:00.0 1; DEC +12:00:00.0 1"),
    "ecliptic": Feature("sky", f"{ECLIPTIC}; PMELONG 20; PMELAT -15"),
    "fixed ecliptic": Feature("sky", "-RAJ; -DECJ; LAMBDA 62.7; BETA -8.8; PMLAMBDA 20; PMBETA 5"),
    "half fitted ecliptic": Feature("sky", "-RAJ; -DECJ; ELONG 62.7 1; ELAT -8.8"),
    "radial velocity": Feature("sky", f"{MOTION}; PMRV 4e5"),
    "Shklovskii": Feature("sky", f"{MOTION}; DSHK 1"),
    "DM derivatives": Feature("dm", "DM1 2e-4; DM2 1e-4; DM3 4e-5 1"),
    "DM polynomial": Feature("dm", "DM_SERIES POLY; DM1 2e-4; DM2 1e-4; DM3 4e-5"),
    "DM Taylor series": Feature("dm", "DM_SERIES TAYLOR; DM1 2e-4; DM2 1e-4"),
    "DMX": Feature("dm", f"DMX_0001 1e-3; DMX_0003 -1e-3 1; {RANGES}"),
    "overlapping DMX": Feature(
        "dm", f"DMX_0001 1e-3 1e-5; DMX_0003 2e-3; {RANGES.replace('3 55400', '3 55000')}"
    ),
    "DM offsets": Feature("dm", f"DMMODEL DM 0; {OFFSETS}"),
    "fitted DM offsets": Feature("dm", f"-DM; DM 15.0; DMMODEL DM 1; {OFFSETS}; CONSTRAIN DMMODEL"),
    "annual DM": Feature("dm", "DM_S1YR 1e-3; DM_C1YR 1e-3"),
    "scattering": Feature("scattering", "CM 1e-6 1; CM1 3e-7 1; CM2 1e-7 1; TNChromIdx 4"),
    "fixed scattering": Feature("scattering", "CM 1e-6; CM1 3e-7; CM2 1e-7; TNChromIdx 4"),
    "polynomial scattering": Feature(
        "scattering dm",
        "DM_SERIES POLY; -DMEPOCH; DMEPOCH 55000; CM 0; CM1 3e-7; CM2 1e-7; TNChromIdx 6",
    ),
    "scattering index": Feature("scattering", "CM 0 1; CM1 0 1; CHROM_INDEX 4.4"),
    "FD": Feature("profile", "FD1 2e-5; FD2 -1e-5 1; FD3 3e-5"),
    "FD power law": Feature("profile", "FDDC 1e4; FDDI 3"),
    "FD jump": Feature("profile", "FDJUMP1 -sys A 1e-5 0; FDJUMP2 -sys B 1e-5 1"),
    "log FD jump": Feature("profile", "FDJUMP1 -sys A 1e-5 0; FDJUMP_SCALE LOG"),
    "linear FD jump": Feature(
        "profile", "FDJUMP1 -sys A 1e-5 0; FDJUMP2 -sys B 1e-5 1; FDJUMP_SCALE LINEAR"
    ),
    "DM jump": Feature("profile", "FDJUMPDM -sys A 1e-3 0; FDJUMPDM -sys B 1e-3 1"),
    "solar wind": Feature("wind", "NE_SW 20"),
    "fitted solar wind": Feature("wind", "NE_SW 20 1"),
    "TEMPO's solar wind": Feature("wind", "SOLARN0 20"),
    "solar wind at 1 AU": Feature("wind", "NE1AU 20; SWM 0"),
    "no interplanetary medium": Feature("wind", "NE_SW 20; IPM 0"),
    "no solar Shapiro delay": Feature("switches", "NO_SS_SHAPIRO"),
    "switches off": Feature("switches", "PLANET_SHAPIRO N; CORRECT_TROPOSPHERE N"),
    "switches on": Feature("switches", "PLANET_SHAPIRO -1; CORRECT_TROPOSPHERE Y"),
    "IAU's rotation": Feature("switches", "T2CMETHOD IAU2000B"),
    "TEMPO's conventions": Feature("switches", "-EPHVER; EPHVER 2"),
    "TEMPO1": Feature("switches", "TEMPO1"),
    "TAI": Feature("clock", "-CLK; CLK TT(TAI)"),
    "no clock": Feature("clock", "-CLK"),
    "uncorrected clock": Feature("clock", "-CLK; CLK UNCORR"),
    "BIPM's UTC": Feature("clock", "-CLK; CLK UTC(BIPM)"),
    "records": Feature(
        "records",
        "TZRMJD 56000.1; TZRFRQ 1400; TZRSITE pks; TRES 1.0; NTOA 120; CHI2R 1.0 110; NITS 1;"
        "START 55000; FINISH 57000",
    ),
    "range": Feature("records", "START 54900 1; FINISH 57300 1"),
    "jumps": Feature("jumps", "JUMP -sys A 3e-6 1; JUMP -sys B 2e-6 0"),
    "jump without a flag": Feature("jumps", "JUMP -sys A 3e-6"),
    "jump with an error": Feature("jumps", "JUMP -sys A 3e-6 2e-7; JUMP -sys B 2e-6 1 1e-7"),
    "jump without a value": Feature("jumps", "JUMP -sys A"),
    "jumps by range": Feature("jumps", "JUMP MJD 55000 56000 3e-6 0; JUMP FREQ 700 900 2e-6 1"),
    "jump by name": Feature("jumps", "JUMP NAME t1 3e-6 0"),
    "jump by telescope": Feature("jumps", "JUMP TEL arecibo 0 1"),
    "fixed jump by telescope": Feature("jumps", "JUMP TEL 7 3e-6 0"),
    "jump of the site's time": Feature("jumps", "SATJUMP -sys A 3e-6 0"),
    "jumps by a flag": Feature("jumps", "FJUMP -sys"),
    "time offset": Feature("jumps", "TOFFSET 0 0 55000 56000 0 3e-6"),
    "glitch": Feature("event", "GLEP_1 56300; GLPH_1 1e-3 1; GLF0_1 5e-10 1; GLF1_1 -1e-18 1"),
    "fixed glitch": Feature(
        "event",
        "GLEP_1 56300; GLPH_1 1e-3; GLF0_1 5e-10; GLF1_1 -1e-18; GLF2_1 1e-26; GLF0D_1 1e-9;"
        "GLTD_1 100",
    ),
    "recovering glitch": Feature(
        "event", "GLEP_1 56300; GLF0_1 0 1; GLF2_1 0 1; GLF0D_1 1e-9 1; GLTD_1 100"
    ),
    "dip": Feature("event", "EXPEP_1 56000; EXPPH_1 1e-5 1; EXPTAU_1 300; EXPINDEX_1 -2"),
    "Gaussian event": Feature(
        "event", "GAUSEP_1 56000; GAUSAMP_1 1e-5 1; GAUSSIG_1 200; GAUSINDEX_1 -2"
    ),
    "shapelet": Feature("event", "TNShapeletEvent 1 56000 100 0 1e-5"),
    "waves": Feature(
        "event", "WAVEEPOCH 56000; WAVE_OM 0.004 0; WAVE1 2e-6 1e-6; WAVE2 -1e-6 1e-6"
    ),
    "fitted waves": Feature("event", "WAVEEPOCH 56000; WAVE_OM 0.004 1; WAVE1 2e-6 1e-6"),
    "linear offsets": Feature("event", f"SIFUNC 2 0; {WAVES}"),
    "stepped offsets": Feature("event", f"SIFUNC 0 0; {WAVES}"),
    "sinc offsets": Feature("event", f"SIFUNC 1 0; {WAVES}"),
    "fitted offsets": Feature("event", f"SIFUNC 2 1; {WAVES}"),
    "BT": _orbit(f"BINARY BT; {KEPLER}; OMDOT 0.01; GAMMA 1e-5; PBDOT 3e-11; XDOT 1e-13"),
    "DD": _orbit(f"BINARY DD; {KEPLER}; OMDOT 0.01 1; M2 0.4; SINI 0.95; EDOT 1e-14; GAMMA 1e-5"),
    "TEMPO's units": _orbit(f"BINARY DD; {KEPLER.replace('ECC', 'E')}; PBDOT 30; A1DOT 0.1"),
    "deformed DD": _orbit(f"BINARY DD; {KEPLER}; DR 1e-4; DTH 1e-2; A0 1e-6; B0 1e-6"),
    "idle terms": _orbit(f"BINARY DD; {KEPLER}; DR 0; DTH 0; A0 0; B0 0; XPBDOT 0; M2 0; SINI 0"),
    "DDS": _orbit(f"BINARY DDS; {KEPLER}; M2 0.4; SHAPMAX 3"),
    "DDH": _orbit(f"BINARY DDH; {KEPLER}; H3 1e-6; STIG 0.8"),
    "DDGR": _orbit(f"BINARY DDGR; {KEPLER}; M2 0.3; MTOT 1.7"),
    "DDK": Feature(
        "orbit sky", f"BINARY DDK; A1 9.2 1; {KEPLER}; {MOTION}; M2 0.3; KIN 70; KOM 40"
    ),
    "BTX": _orbit("BINARY BTX; FB0 9.4e-7 1; FB1 1e-21; T0 56001.2 1; OM 130 1; ECC 0.02 1"),
    "ELL1": _orbit(f"BINARY ELL1; {ROUND}; M2 0.3; SINI 0.98; PBDOT 3e-12; XDOT 1e-13"),
    "drifting ELL1": _orbit(f"BINARY ELL1; {ROUND}; EPS1DOT 1e-14; EPS2DOT -1e-14"),
    "ELL1 by frequency": _orbit(f"BINARY ELL1; {ROUND}; FB1 1e-21; FB2 1e-29"),
    "ELL1H": _orbit(f"BINARY ELL1H; {ROUND}; H3 1e-6; STIG 0.8"),
    "ELL1H with H3": _orbit(f"BINARY ELL1H; {ROUND}; H3 1e-6"),
    "ELL1H with H4": _orbit(f"BINARY ELL1H; {ROUND}; H3 1e-6; H4 8e-7"),
    "ELL1H with harmonics": _orbit(f"BINARY ELL1H; {ROUND}; H3 1e-6; H4 8e-7; NHARM 7"),
    "ELL1k": _orbit(f"BINARY ELL1k; {ROUND}; OMDOT 10"),
    "T2": _orbit(f"BINARY T2; {KEPLER}; OMDOT 0.01; M2 0.4; SINI 0.95; PBDOT 3e-11; XDOT 1e-13"),
    "round T2": _orbit(f"BINARY T2; {ROUND}; M2 0.3; SINI 0.98; EPS1DOT 1e-14"),
    "T2 with STIG": _orbit(f"BINARY T2; {ROUND}; H3 1e-6; STIG 0.8"),
    "T2 with H4": _orbit(f"BINARY T2; {ROUND}; H3 1e-6; H4 8e-7"),
    "eccentric T2 with STIG": _orbit(f"BINARY T2; {KEPLER}; H3 1e-6; STIG 0.8"),
    "T2 with KIN": Feature(
        "orbit sky", f"BINARY T2; A1 9.2 1; {KEPLER}; {MOTION}; M2 0.3; SINI KIN; KIN 70; KOM 40"
    ),
    "negative mass": _orbit(f"BINARY T2; {KEPLER}; M2 -0.4; SINI 0.95"),
    "two orbits": _orbit(f"BINARY T2; {KEPLER}; PB_2 300; A1_2 1e-4; T0_2 56000; OM_2 0; ECC_2 0"),
    "EFAC and EQUAD": _tim("FORMAT 1;MODE 1;{0};EFAC 2;{1};EQUAD 1.5;{2};EFAC 1;{3}"),
    "SIGMA": _tim("FORMAT 1;EFAC 2;{0};SIGMA 3;{1};EQUAD 1;{2};SIGMA 0;{3}"),
    "error limits": _tim("FORMAT 1;{0};EFAC 2;EMAX 2.4;{1};EMIN 1.6;{2};EQUAD 0.6;{3}"),
    "error floor": _tim("FORMAT 1;{0};EFLOOR 1.1;{1};EFAC 0.9;{2};ESET 2;{3}"),
    "frequency limits": _tim("FORMAT 1;{0};FMIN 900;{1};FMAX 2000;{2};FMIN -1;FMAX -1;{3}"),
    "errors by flag": _tim(
        "FORMAT 1;T2EFAC -sys A 2;T2EQUAD -sys B 1;GLOBAL_EFAC 1.5;{0};{1};{2};{3}"
    ),
    "TIME": _tim("FORMAT 1;{0};TIME 0.3;{1};TIME -0.1;{2};TIME -0.2;{3}"),
    "SKIP and END": _tim("FORMAT 1;{0};SKIP;EFAC 3;{1};NOSKIP;{2};END;{3}"),
    "comments": _tim(
        "FORMAT 1;C a;# b;{0};C t 1400 55000.1 1 pks;{1};Ct 1400 55000.1 1 pks;{2};{3}"
    ),
    "deleted": _tim("FORMAT 1;{0};I t 1400 55000.1 1 pks;{1};INFO 2;{2};{3}"),
    "included errors": _tim(
        "FORMAT 1;EFAC 3;{0};INCLUDE in/a;{3};"
        "=in/a;FORMAT 1;{1};EQUAD 2;INCLUDE b;=in/b;FORMAT 1;{2}"
    ),
    "included SKIP": _tim(
        "FORMAT 1;INCLUDE a;INCLUDE b;=a;FORMAT 1;{0};SKIP;{1};=b;FORMAT 1;{2};{3}"
    ),
    "included TIME": _tim(
        "FORMAT 1;TIME 0.1;{0};INCLUDE a;{3};=a;FORMAT 1;{1};TIME 0.2;{2};END;TIME -0.2"
    ),
    "pulse numbers": Feature("flags", "TRACK -2", flags=NUMBERED),
    "-to": Feature("flags", flags="-to 0.3"),
    "-addsat": Feature("flags", flags="-addsat 0.3 -to -0.1"),
    "-radd": Feature("flags", flags="-radd 1e-3"),
    "-padd": Feature("flags", flags="-padd 0.3 -padd -0.1"),
    "-dm": Feature("flags dm", "-DM; DM 15.0", flags="-dm 15.002"),
    "-dmo": Feature("flags dm", flags="-dmo 0.002"),
    "-dme": Feature("flags dm", "-DM; DM 15.0", flags="-dm 15.002 -dme 0.001"),
    "a flag twice": Feature("flags jumps", "JUMP -j a 3e-6 0; JUMP -j b 2e-6 0", flags="-j a -j b"),
    "a flag without a value": Feature("flags jumps", "JUMP -j a 3e-6 0", flags="-lone -j a"),
}


# PINT must refuse each of these by that name.
REFUSED = {
    "period": "P0",
    "radial velocity": "PMRV",
    "Shklovskii": "DSHK",
    "DM offsets": "DMMODEL",
    "annual DM": "DM_S1YR",
    "FD power law": "FDDC",
    "no interplanetary medium": "IPM",
    "no solar Shapiro delay": "NO_SS_SHAPIRO",
    "TEMPO1": "TEMPO1",
    "jump of the site's time": "SATJUMP",
    "jumps by a flag": "FJUMP",
    "time offset": "TOFFSET",
    "Gaussian event": "GAUSEP_1",
    "shapelet": "TNShapeletEvent",
    "stepped offsets": "SIFUNC 0",
    "sinc offsets": "SIFUNC 1",
    "BTX": "BTX",
    "ELL1k": "ELL1k",
    "eccentric T2 with STIG": "H3",
    "two orbits": "PB_2",
    "-dm": "-dm",
    "-dmo": "-dmo",
    "-dme": "-dm",
}
REFUSED_BY_BOTH = {
    "fitted DM offsets": "DMMODEL",
    "fitted waves": "WAVE_OM",
    "fitted offsets": "SIFUNC",
}
ALIKE = [name for name in FEATURES if name not in REFUSED | REFUSED_BY_BOTH]


def groups(names, rng):
    """These features, dealt at random into sets that one pair of files can hold."""
    dealt = []
    for name in map(str, rng.permutation(names)):
        slots = set(FEATURES[name].slot.split())
        free = [x for x in dealt if not any(slots & set(FEATURES[y].slot.split()) for y in x)]
        if free:
            min(free, key=len).append(name)
        else:
            dealt.append([name])
    return dealt


def lean_runtime(folder):
    """tempo2's runtime folder, less the large clock files that it would read in vain."""
    (folder / "clock").mkdir(parents=True)
    for path in [*runtime_folder().iterdir(), *(runtime_folder() / "clock").iterdir()]:
        link = folder / path.relative_to(runtime_folder())
        if path.name != "clock" and path.stat().st_size < 2e6:
            link.symlink_to(path)
    return folder


def lines_of(text):
    return [line.strip() for line in re.split("[;\n]", text) if line.strip()]


def par_lines(name, features, scale):
    par = lines_of(f"{BASE.format(name=name)}; {SCALES[scale]}")
    for line in (line for one in features for line in lines_of(FEATURES[one].par)):
        par = [x for x in par if f"-{x.split()[0]}" != line] + [line] * (line[0] != "-")
    return par


def write(folder, name, features, scale, rng, connect=True):
    """The par file of a pulsar with these features. If `connect`, its TOAs hold noise alone."""
    chosen, par = [FEATURES[one] for one in features], par_lines(name, features, scale)
    folder.mkdir(parents=True)
    (path := folder / f"{name}.par").write_text("\n".join(par) + "\n")

    days = np.sort(rng.uniform(54500, 57700, COUNT)).astype(np.longdouble)
    freqs, errors = rng.choice([730, 820, 1400, 3100], COUNT), rng.uniform(0.5, 1.5, COUNT)
    sites, systems = rng.choice(list(LONGITUDES), COUNT), rng.choice(list("ABC"), COUNT)
    # As in real data, the pulsar is up. The troposphere's delay has a pole at the horizon.
    hour_angles = 218 + SIDEREAL * (days - 51544.5) + [LONGITUDES[site] for site in sites]
    days += (rng.uniform(-30, 30, COUNT) - hour_angles % 360) / SIDEREAL
    flags = " ".join(one.flags for one in chosen).strip()
    layout = next((one.tim for one in chosen if one.tim != PLAIN), PLAIN)

    extra = [flags * (i % 3 == 0 and flags != NUMBERED) for i in range(COUNT)]

    def write_toas():
        rows = [
            f"t{i} {freqs[i]} {np.format_float_positional(days[i], 15, False)} {errors[i]:.3f} "
            f"{sites[i]} -sys {systems[i]} {extra[i]}".strip()
            for i in range(COUNT)
        ]
        quarters = [";".join(part) for part in np.split(np.array(rows), 4)]
        for part in f"{name}.tim;{layout.format(*quarters)}".split(";="):
            file, *rest = part.split(";")
            (folder / file).parent.mkdir(exist_ok=True)
            (folder / file).write_text("\n".join(rest) + "\n")

    write_toas()
    if not connect:
        return path
    first = by_tempo2(path, "-nofit")
    days[first["index"]] -= (first["before"] - 1e-6 * rng.normal(size=len(first))) / 86400
    for i, pulse in zip(first["index"], first["pulse"], strict=True) if flags == NUMBERED else ():
        extra[i] = f"-pn {pulse}"
    write_toas()
    return path


def by_tempo2(par, *options):
    """The TOAs that the program fits: their errors, and residuals before and after, in seconds."""
    runtime = runtime_folder()
    program = shutil.which("tempo2") or (runtime / "ephemeris").resolve().parents[2] / "bin/tempo2"
    command = [program, "-f", par.name, f"{par.stem}.tim", "-nobs", "500", "-npsr", "1", *options]
    command += ["-output", "general2", "-s", "ROW {file} {err} {pre} {post} {npulse} {sat}\n"]
    done = subprocess.run(
        command,
        cwd=Path(par).parent,
        env=os.environ | CHILD_ENVIRONMENT | {"TEMPO2": str(runtime)},
        timeout=60,
        capture_output=True,
        text=True,
    )
    rows = re.findall(r"ROW t(\d+) (\S+) (\S+) (\S+) (\S+) (\S+)", done.stdout)
    assert rows, done.stdout + done.stderr
    kinds = {"index": int, "error": float, "before": float, "after": float, "pulse": int}
    # The program prints the TOAs outside a fixed range too, though it does not fit them.
    ends = {k: float(x) for k, x in re.findall(r"(START|FINISH) (\S+) 1", par.read_text())}
    rows = [x for x in rows if ends.get("START", 0) <= float(x[-1]) <= ends.get("FINISH", 1e5)]
    rows = [(int(i), 1e-6 * float(error), a, b, int(pulse)) for i, error, a, b, pulse, _ in rows]
    return np.array(rows, dtype=list(kinds.items()))


def errors_of(pulsar):
    """Each TOA's error (s) under the noise lines of its files."""
    array = cwcore.PulsarArray([pulsar], cwcore.NoiseModel(bare_errors=True), fmax=1e-9)
    (covariance,) = core_of(array).covariances
    return covariance.noise.white.errors(pulsar, covariance.conventions)


def after_fit(pulsar):
    errors = errors_of(pulsar)
    design = pulsar.Mmat[:, pulsar.Mmat.any(axis=0)] / errors[:, None]
    design /= np.linalg.norm(design, axis=0)
    data = pulsar.residuals / errors
    return (data - design @ np.linalg.lstsq(design, data, rcond=1e-12)[0]) * errors
