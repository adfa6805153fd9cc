"""The campaigns behind the figures. Each resumes from its folder."""

import math
from pathlib import Path
from typing import Any

import cwcore
from cwcore.cli.terminal import progress_bar

ANGLES = {"gwphi": 1.0, "cos_gwtheta": 0.48, "cos_inc": 0.88, "psi": 0.5}
ANGLES["phase0"] = -2 * 2.89 % (2 * math.pi)
EVOLVING = ANGLES | {"name": "evolving", "log10_mc": math.log10(7e8)}
WEAK = ANGLES | {"name": "weakly evolving", "log10_mc": math.log10(1.8e8)}
MP = "drawn-distance"
# About half of these sources are detectable, and none chirps within the span.
HALF = {"log10_fgw": [-8.3, -7.7], "log10_h": [-15.6, -14.1], "log10_mc": [7.5, 8.8]}
# These are detectable, and their chirps range from negligible to many radians.
CHIRPING = {"log10_fgw": [-7.4, -7.25], "log10_h": [-13.9, -13.6], "log10_mc": [8.4, 9.8]}


class Runs:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick

    def _run(self, name: str, realisations: int, **settings: Any) -> cwcore.Campaign:
        count = min(realisations, 3) if self.quick else realisations
        config = {"array": "II", "prior": "paper", "realisations": count, "samples": 300} | settings
        with progress_bar(name) as progress:
            return cwcore.campaign(config, self.folder / name, progress=progress)

    def by_snr(self, kind: str) -> cwcore.Campaign:
        snrs = [0, 8] if self.quick else [0, 2, 4, 6, 8, 10]
        count = 2 if kind == "III" and not self.quick else 1
        return self._run(f"snr-{kind}", count, array=kind, snrs=snrs, methods=[MP, "nonevolving"])

    def integration(self, kind: str) -> cwcore.Campaign:
        """It shares its seed, and so its data, with `by_snr`."""
        # Among 80 dimensions, a burn-in of 400 does not find the Type I signal.
        snrs, options = [0, 4, 8, 10], {"temperatures": 31, "walkers": 16, "burn_in": 2400}
        count = 2 if kind == "III" else 1
        if self.quick:
            snrs, count = [0], 1
            options = {"temperatures": 15, "walkers": 8, "burn_in": 200}
        options["most_sweeps"] = 400 if self.quick else 4000
        settings = {"array": kind, "snrs": snrs, "methods": ["full"], "sampler_options": options}
        return self._run(f"integration-{kind}", count, **settings)

    def estimation(self) -> cwcore.Campaign:
        methods = [MP, "marginal", "nonevolving", "pml"]
        settings = {"sources": [EVOLVING, WEAK], "snrs": [8], "methods": methods}
        return self._run("estimation", 100, keep_samples=100, **settings)

    def offset(self) -> cwcore.Campaign:
        settings = {"sources": [EVOLVING], "snrs": [8], "methods": [MP, "marginal"]}
        return self._run("offset", 100, keep_samples=100, draw_distances=True, **settings)

    def classification(self) -> cwcore.Campaign:
        settings = {"sources": [EVOLVING], "snrs": [0, 2, 4, 6], "methods": [MP]}
        return self._run("classification", 100, samples=0, **settings)

    def known_frequency(self) -> cwcore.Campaign:
        prior = {"name": "paper", "log10_fgw": math.log10(2e-8)}
        settings = {"sources": [EVOLVING], "snrs": [0, 6], "methods": [MP], "prior": prior}
        return self._run("known-frequency", 100, samples=0, **settings)

    def from_prior(self, method: str) -> cwcore.Campaign:
        count = 500 if method == "marginal" else 100
        return self._run(f"prior-{method}", count, sources="prior", prior=HALF, methods=[method])

    def chirping(self) -> cwcore.Campaign:
        return self._run("chirping", 150, sources="prior", prior=CHIRPING, samples=0)
