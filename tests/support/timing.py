"""The same par and tim files through both timing packages."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

import cwcore

from . import reference

FREQUENCIES = [8e-9, 2e-8, 4.5e-8, 7e-8]


@dataclass
class Comparison:
    name: str
    toas: tuple
    columns: tuple
    chi_squared_ratio: float
    fp_miss: float  # in units of 1 + 10%

    @property
    def agrees(self):
        same = len(set(self.toas)) == len(set(self.columns)) == 1
        return same and abs(self.chi_squared_ratio - 1) < 0.03 and self.fp_miss < 1


def _figures(pulsar):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cwcore.CwcoreWarning)
        bare = replace(pulsar, noisedict={})
        array = cwcore.PulsarArray([bare], cwcore.NoiseModel(bare_errors=True))
    design = pulsar.Mmat / pulsar.toaerrs[:, None]
    design = design[:, design.any(axis=0)]
    design, data = design / np.linalg.norm(design, axis=0), pulsar.residuals / pulsar.toaerrs
    solution, _, rank, _ = np.linalg.lstsq(design, data, rcond=1e-11)
    return rank, np.sum((data - design @ solution) ** 2), cwcore.fp(array, FREQUENCIES)


def compare(pars):
    clocks = reference.RELEASES / "clock"
    by_pint = cwcore.load_pulsars(pars, ephemeris="DE440", clock_files=clocks)
    by_tempo2 = cwcore.load_pulsars(pars, ephemeris="DE440", timing="tempo2")
    for pair in zip(by_pint, by_tempo2, strict=True):
        columns, squares, fp = zip(*map(_figures, pair), strict=True)
        miss = np.max(np.abs(fp[0] - fp[1]) / (1 + 0.1 * fp[1]))
        toas = tuple(len(pulsar.toas) for pulsar in pair)
        yield Comparison(pair[0].name, toas, columns, squares[0] / squares[1], miss)
