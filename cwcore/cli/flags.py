"""The commands and their flags. Nothing heavy is imported here, so --help is instant."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ..base.errors import InputError, suggestion
from ..base.version import __version__
from ..likelihood.methods import METHODS

RANGE_FLAGS = ("--common-log10-amplitude", "--common-gamma")
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working once a later release adds a similar flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-8 and -42:59:31 are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags, rest = super().parse_known_args(
            join_ranges(sys.argv[1:] if args is None else args), namespace
        )
        if rest and rest[0].startswith("-"):
            near = suggestion(rest[0].split("=")[0], self._option_string_actions)
            raise InputError(f"Unknown flag {rest[0]}. {near}")
        return flags, rest


class NumberOrRange(argparse.Action):
    """One number, or two that `join_ranges` has made one word."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        try:
            ends = [float(word) for word in text.split()]
        except ValueError:
            ends = []
        if len(ends) not in (1, 2):
            parser.error(f"argument {flag}: {text!r} is not a number, or two for a range")
        setattr(namespace, self.dest, ends if len(ends) == 2 else ends[0])


def join_ranges(words: Sequence[str]) -> list[str]:
    """The command's words, with two numbers after a flag that takes a range as one word.

    argparse's own "one or more" would swallow a folder that follows a single number.
    """
    joined: list[str] = []
    for word in words:
        if len(joined) > 1 and joined[-2] in RANGE_FLAGS and re.fullmatch(NUMBER, word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


class Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from ..base import runtime

        threads = runtime.openmp_threads(runtime.thread_count())
        openmp = f"{threads} threads" if runtime.kernels.OPENMP else "built without OpenMP"
        print(f"cwcore {__version__} ({runtime.instruction_set()}, {openmp})")
        parser.exit()


def parser() -> Parser:
    top = Parser(prog="cwcore", description="Search pulsar timing data for continuous waves.")
    top.add_argument("--version", action=Version, nargs=0, help="with the instruction set in use")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, purpose: str) -> Any:
        one = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        one.set_defaults(module=module)
        return one

    one = command("analyse", "papers", "run everything for a paper, and write one report")
    one.add_argument("--out", metavar="FOLDER", help="where the files go; the same command resumes")
    one.add_argument("--quick", action="store_true", help="a first look, with fixed noise")
    one.add_argument(
        "--waveform", help="monochromatic (default with --quick), chirping (default) or eccentric"
    )
    one.add_argument("--frequencies", type=int, default=50, metavar="N", help="of the limit curve")
    one.add_argument("--sky-pixels", type=int, default=192, metavar="N", help="of the limit map")
    one.add_argument(
        "--simulations",
        type=int,
        metavar="N",
        help="for a candidate's p-value; more add to a folder",
    )
    for add in (_mpi, _time_limit, _seed, _prior, _data):
        add(one)

    one = command("search", "searches", "find the Bayes factor and the posterior of one source")
    one.add_argument(
        "--most", type=int, metavar="N", help="fit up to N sources at once, from 1 to 8"
    )
    for add in (_output, _search, _prior, _data):
        add(one)

    one = command("demo", "searches", "simulate a small array, search it, and compare")
    _output(one)
    _seed(one)
    one.add_argument("--threads", type=int, metavar="N")

    one = command("target", "searches", "search one galaxy, and limit its chirp mass")
    one.add_argument("--ra", help="degrees, or hours as 02:23:11.4")
    one.add_argument("--dec", help="degrees, or as +42:59:31")
    one.add_argument("--fgw", type=float, nargs="+", metavar="HZ", help="or a range")
    one.add_argument("--distance", type=float, metavar="MPC")
    one.add_argument("--redshift", type=float, metavar="Z", help="beside or in place of --distance")
    one.add_argument(
        "--catalogue", metavar="FILE", help="a table of galaxies, in place of those five"
    )
    _mpi(one)
    one.add_argument("--log10-mc", type=float, nargs=2, metavar=("LOW", "HIGH"), default=(7, 10))
    one.add_argument("--credibility", type=float, default=0.95, help="of limits; default: 0.95")
    for add in (_eccentricity, _output, _search, _data):
        add(one)

    one = command("noise", "searches", "fit the noise without a source, and write a noise file")
    one.add_argument("--error", type=float, help="of ln B for the correlations; default: 0.05")
    one.add_argument("--samples", type=int, metavar="N", help="least number of effective samples")
    for add in (_output, _time_limit, _seed, _data):
        add(one)

    one = command("report", "searches", "write a search's report as one HTML page")
    one.add_argument("folder", metavar="FOLDER", help="a run folder")
    one.add_argument("--out", metavar="FILE", help="default: report.html in that folder")
    one.add_argument("--fits", metavar="FILE", help="also write the sky map as HEALPix FITS")
    one.add_argument("--overwrite", action="store_true", help="replace those files")

    _data(command("inspect", "surveys", "show each pulsar's data, its noise terms and their fit"))

    one = command("combine", "joining", "join several data sets into one folder of pulsars")
    one.add_argument("file", metavar="FILE.toml", help="the data sets and their reading options")
    one.add_argument(
        "--keep", action="append", metavar="NAME", help="the data set that keeps TOAs that two hold"
    )
    one.add_argument("--threads", type=int, metavar="N", help="default: the cores that it may use")
    _pickle(one)
    _output(one)

    one = command("scan", "surveys", "tabulate Fp, Fe and Bp by frequency, and plot Fp and Fe")
    one.add_argument("--fgw", type=float, nargs="+", metavar="HZ", help="default: four to a bin")
    one.add_argument("--sky-pixels", type=int, default=192, metavar="N", help="for Fe")
    for add in (_output, _time_limit, _seed, _data):
        add(one)

    one = command("limits", "surveys", "find upper limits on the strain")
    where = one.add_mutually_exclusive_group()
    where.add_argument("--fgw", type=float, nargs="+", metavar="HZ")
    where.add_argument(
        "--frequencies",
        type=int,
        default=30,
        metavar="N",
        help="log-spaced, over the prior's range",
    )
    one.add_argument("--sky-pixels", type=int, metavar="N", help="map the sky at one --fgw")
    one.add_argument("--credibility", type=float, default=0.95, help="of limits; default: 0.95")
    one.add_argument("--chirp-mass", type=float, default=1e9, metavar="MSUN", help="for distances")
    one.add_argument("--error", type=float, help="the relative error to reach")
    one.add_argument("--method")
    for add in (_waveform, _eccentricity, _output, _time_limit, _seed, _prior, _data):
        add(one)

    one = command("simulate", "injections", "write simulated pulsars, with the truth beside them")
    one.add_argument(
        "--type", help="in place of DATA: the paper's I, II or III, or N uneven pulsars"
    )
    one.add_argument("--snr", type=float, help="0 for noise alone; or set the source's log10_h")
    one.add_argument(
        "--source", nargs=2, action="append", metavar=("NAME", "VALUE"), help="set a parameter"
    )
    one.add_argument("--draw-distances", action=argparse.BooleanOptionalAction)
    for add in (_output, _seed, _data):
        add(one)

    one = command("campaign", "injections", "run many simulations and searches")
    one.add_argument("file", metavar="FILE.toml")
    one.add_argument("--out", metavar="FOLDER", help="default: the file's out, or its own name")
    one.add_argument(
        "--workers", type=int, metavar="N", help="local processes; default: one a core"
    )
    _mpi(one)
    _time_limit(one)
    one.add_argument("--retry-failed", action="store_true")
    return top


def _output(one: Parser) -> None:
    one.add_argument("--out", metavar="FOLDER", help="where the files go")
    one.add_argument("--overwrite", action="store_true", help="replace a result that is there")


def _pickle(one: Any) -> None:
    one.add_argument(
        "--allow-pickle", action="store_true", default=None, help="read pickles, which can run code"
    )


def _mpi(one: Parser) -> None:
    one.add_argument("--mpi", action="store_true", help="use the MPI ranks; implied under mpirun")


def _time_limit(one: Parser) -> None:
    one.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then end with what it has, not converged",
    )


def _seed(one: Parser) -> None:
    one.add_argument("--seed", type=int, metavar="N", help="default: 0")


def _waveform(one: Parser) -> None:
    one.add_argument("--waveform", help="monochromatic (default), chirping or eccentric")


def _eccentricity(one: Parser) -> None:
    one.add_argument(
        "--eccentricity",
        type=float,
        nargs="+",
        metavar="E",
        help="a limit at each of these, with --waveform eccentric",
    )


def _search(one: Parser) -> None:
    _time_limit(one)
    _seed(one)
    _waveform(one)
    one.add_argument("--method", help=f"{', '.join(METHODS)}; default: the first")
    one.add_argument("--sampler", help="nested (default), multinest or tempering")
    one.add_argument("--quadrature", help="auto (default) or gauss-kronrod")
    one.add_argument(
        "--error",
        type=float,
        help="the error of ln B to reach; default: 0.02, or 0.05 with sampled noise. For a "
        "catalogue it is the limits' relative error",
    )
    one.add_argument("--samples", type=int, metavar="N", help="least number of effective samples")
    one.add_argument("--dropout", action=argparse.BooleanOptionalAction, help="default: on")


def _prior(one: Parser) -> None:
    group = one.add_argument_group("prior")
    group.add_argument("--prior", metavar="NAME", help="default or paper")
    group.add_argument("--range", nargs=3, action="append", metavar=("NAME", "LOW", "HIGH"))
    group.add_argument("--fix", nargs=2, action="append", metavar=("NAME", "VALUE"))


def _data(one: Parser) -> None:
    one.add_argument(
        "data", nargs="*", metavar="DATA", help="a folder, or feather, HDF5 or par files"
    )
    one.add_argument("--config", metavar="FILE.toml", help="settings, which flags override")
    one.add_argument("--threads", type=int, metavar="N", help="default: the cores that it may use")
    group = one.add_argument_group("data and noise")
    group.add_argument("--noise", dest="noise_values", metavar="PATH", help="a file or a folder")
    group.add_argument("--distances", metavar="FILE", help="JSON or a table")
    group.add_argument("--timing", help="for par and tim files: pint (default) or tempo2")
    group.add_argument("--ephemeris", metavar="NAME|FILE", help="in place of the par files' own")
    group.add_argument(
        "--clock-files",
        action="append",
        metavar="FOLDER",
        help="in place of the package's own; repeat it for several",
    )
    _pickle(group)
    group.add_argument("--recipe", help="what a release leaves unsaid: ppta-dr3, epta-dr2 or none")
    group.add_argument("--span", help="whose span gives the noise's harmonics: array or pulsar")
    group.add_argument(
        "--extend-noise",
        dest="extend_to",
        type=float,
        metavar="HZ",
        help="add harmonics up to here",
    )
    group.add_argument(
        "--single-toa-ecorr",
        action="store_true",
        default=None,
        help="apply ECORR in epochs of one TOA",
    )
    value: dict[str, Any] = {"action": NumberOrRange, "metavar": "X"}
    group.add_argument(
        "--common-log10-amplitude", **value, help="a common process; LOW HIGH samples it"
    )
    group.add_argument("--common-gamma", **value, help="default: 13/3; LOW HIGH samples it")
    group.add_argument(
        "--sample",
        action="append",
        metavar="PROCESS",
        help="spin, spin-everywhere, dm, chromatic and others; repeat it for several",
    )
    group.add_argument(
        "--noise-range",
        nargs=4,
        action="append",
        metavar=("PROCESS", "NAME", "LOW", "HIGH"),
        help="the prior of a sampled process's log10_amplitude or gamma",
    )
    group.add_argument(
        "--correlation", help="of the common process: hellings-downs, monopole or dipole"
    )
    group.add_argument("--common-components", type=int, metavar="N", help="default: 30")
    group.add_argument("--equad", help="auto (default), tempo2 or temponest")
    group.add_argument("--dm-amplitude", help="auto (default), enterprise or temponest")
    group.add_argument(
        "--ignore-noise", action="append", metavar="PATTERN", help="go on without these noise keys"
    )
    group.add_argument(
        "--bare-errors", action="store_true", default=None, help="allow TOAs without noise values"
    )
    group.add_argument("--fmax", type=float, metavar="HZ", help="the cache's highest frequency")
    group.add_argument("--tref", type=float, metavar="SECONDS", help="default: the span's middle")
