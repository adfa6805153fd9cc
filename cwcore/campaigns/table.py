"""A campaign's folder, and the table of its finished jobs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import tables
from ..base.files import PathLike, read_versioned_json
from ..jobs.runner import FORMAT_VERSION, JOBS, content_hash, read_record
from . import plan as plans

PLAN, TABLE = "campaign.json", "table.csv"
TEXT_COLUMNS = ("source", "method", "status", "version", "message")


@dataclass(frozen=True, eq=False)
class Campaign:
    """A campaign's finished jobs.

    Attributes
    ----------
    table : dict of ndarray
        Columns with one row a job; `pandas.DataFrame(campaign.table)` takes it.
    samples : dict
        For each job, its samples by name, where `keep_samples` asked for them.
    settings : dict
        The campaign's settings, with every default filled in.
    """

    table: dict[str, NDArray]
    samples: dict[int, dict[str, NDArray]]
    settings: dict[str, Any]

    @classmethod
    def load(cls, folder: PathLike) -> "Campaign":
        """Open a campaign's folder, finished or not.

        Parameters
        ----------
        folder : path
            The campaign's `out`.

        Returns
        -------
        Campaign
            The jobs that have ended so far.
        """
        place = Path(folder).expanduser()
        plan = read_versioned_json(place / PLAN, FORMAT_VERSION)
        places = {content_hash(job): i for i, job in enumerate(plans.jobs(plan))}
        records = [read_record(path) for path in (place / JOBS).glob("[!.]*.json")]
        for record in records:
            place_in_plan = places[content_hash(plans.job_of(record["row"]))]
            record["row"] |= {"job": place_in_plan, "version": record["version"]}
        rows = sorted((record["row"] for record in records), key=lambda row: row["job"])
        widest: dict[str, Any] = max(rows, key=len, default={})
        first = ["job", "source", "snr", "realisation", "method", "status"]
        names = dict.fromkeys([*first, "log_bayes", "log_bayes_error", "converged", *widest])
        names |= dict.fromkeys(["version", "message"])
        kinds = dict.fromkeys(TEXT_COLUMNS, str) | {"job": int, "realisation": int}
        table: dict[str, NDArray] = {
            name: np.array([row.get(name) for row in rows], dtype=kinds.get(name, float))
            for name in sorted(names, key=lambda name: name == "message")
        }
        samples = {
            record["row"]["job"]: {name: np.array(x) for name, x in record["samples"].items()}
            for record in records
            if record.get("samples")
        }
        return cls(table, samples, plan)

    def where(self, **values: Any) -> "Campaign":
        """Select among the jobs that succeeded.

        Parameters
        ----------
        **values
            Columns and the values that they must have, such as method="marginal", snr=8.

        Returns
        -------
        Campaign
            Those jobs alone.
        """
        keep = self.table["status"] == "done"
        for name, value in tables.table(values, self.table, "the table").items():
            keep &= self.table[name] == value
        table = {name: column[keep] for name, column in self.table.items()}
        samples = {job: self.samples[job] for job in table["job"].tolist() if job in self.samples}
        return Campaign(table, samples, self.settings)

    @property
    def converged(self) -> NDArray | None:
        """Whether each job's search passed the tests of convergence.

        It is None if an earlier release ran any of them. The column of that name then still has 1
        or 0 for the others.
        """
        flags = np.where(self.table["status"] == "done", self.table["converged"], 0)
        return None if np.isnan(flags).any() else flags == 1

    def __len__(self) -> int:
        return len(self.table["job"])
