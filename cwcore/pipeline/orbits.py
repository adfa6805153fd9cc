"""The stage of `analyse` that tests each candidate for an eccentric orbit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..analyses.conditionals import searched
from ..analyses.orbit import compare_orbits, may_be_harmonics
from ..base.cautions import Caution, warn
from ..base.deadline import Deadline
from ..base.errors import InputError
from ..base.runtime import serial_blas
from ..config import settings
from ..inference.run import Run
from ..jobs.runner import Jobs, Record, Stage
from ..likelihood.array import PulsarArray
from ..results.records import Sampled
from ..results.result import Result
from ..results.several import SeveralResult, likely_sources
from ..results.verdicts import CANDIDATE
from ..results.wording import failure_messages


class OrbitTests:
    """`result` is the search of the whole band, and `found` any list of its sources."""

    def __init__(
        self, jobs: Jobs, job: dict[str, Any], result: Result, found: SeveralResult | None
    ) -> None:
        self.jobs, self.job, self.result = jobs, job, result
        self.like = searched(jobs.array, result).changed(threads=jobs.threads)
        self.sources = likely_sources(found) if found else []
        self.noise = found.noise_samples if found and len(self.sources) > 1 else result.samples
        self.warnings: list[Caution] = []

    def of(self, peak: Result, place: int | None) -> Record | None:
        """The `orbit` of a peak, which may have this place in the list of sources.

        Listed sources that may be harmonics of one binary are first tested together. Each test is
        one job, so they then share it.
        """
        if place is None:  # it stands for any listed source in its own frequency bin
            fgw = [10 ** x.interval("log10_fgw")[1] for x in (peak, *self.sources)]
            own = np.flatnonzero(np.abs(np.subtract(fgw[1:], fgw[0])) * self.jobs.array.span < 1)
            return self._test([peak], own.tolist())
        source, eccentric = self.sources[place], self.like.waveform.eccentric
        group = [i for i, x in enumerate(self.sources) if i == place or may_be_harmonics(source, x)]
        if len(group) > 1 and not eccentric:
            together = self._test([self.sources[i] for i in group], group)
            if together and together["log_bayes"] > CANDIDATE:
                return together
        return self._test([source], [place])

    def _test(self, peaks: list[Sampled], kept: list[int]) -> Record | None:
        if self.jobs.deadline.reached:
            return None
        item: Record = {"peaks": [x.interval("log10_fgw")[1] for x in peaks], "kept": kept}
        stage = Stage("Orbits", partial(self._compare, peaks), [item])
        (record,) = replace(self.jobs, executor=None, threads=1).run(stage)
        where = f"In the test of the orbit at {1e9 * 10 ** item['peaks'][0]:.3g} nHz"
        self.warnings += [x.within(where) for x in record["warnings"]]
        return record.get("orbit")

    def _compare(
        self, peaks: list[Sampled], _: PulsarArray, item: Record, deadline: Deadline
    ) -> Record:
        names, count = self.like.waveform.names, len(self.sources)
        rows = np.array([[x.best.get(name, 0.0) for name in names] for x in self.sources])
        removed = ~np.isin(np.arange(count), item["kept"]) & (count > 1)
        prior = settings.prior(self.job["prior"] | self.job.get("orbit", {}))

        def report(_: str, done: float) -> None:
            if self.jobs.progress:
                self.jobs.progress("Orbits", done)

        run = Run(self.job["seed"], progress=report, deadline=deadline)
        try:
            with serial_blas():
                orbit = compare_orbits(self.like, prior, peaks, (rows, removed), self.noise, run)
        except InputError as error:  # the rest of the analysis does not depend on it
            warn(Caution("orbit not tested", f"It was left out. {error}"))
            return {}
        failures = orbit.pop("failed_tests")
        for caution in failure_messages(failures):
            warn(caution)
        return {"orbit": orbit | {"converged": not failures}}
