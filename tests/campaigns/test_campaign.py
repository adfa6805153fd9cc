import subprocess
import time

import numpy as np
import pytest
import tomli_w

import cwcore
from cwcore import Campaign, InputError, plots, summaries
from tests.support import mock, processes

pytestmark = pytest.mark.xdist_group("campaign")
CONFIG = {
    "array": mock.SMALL[:4],
    "sources": [mock.SOURCE | {"name": "one"}],
    "snrs": [0, 9],
    "realisations": 3,
    "methods": ["fixed-distance", "pml"],
    "prior": {"log10_fgw": [-8, -7.5], "log10_h": [-15.5, -13]},
    "keep_samples": 100,
}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The folder of the campaign, run in this process."""
    cwcore.campaign(CONFIG, folder := tmp_path_factory.mktemp("alone"), workers=1)
    return folder


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "campaign.toml").write_text(tomli_w.dumps(CONFIG))
    return path


def table(folder):
    return (folder / "table.csv").read_text()


def test_the_table(alone):
    done = Campaign.load(alone)
    assert done.table["job"].tolist() == list(range(12))
    assert (
        done.where(snr=9).table["log_bayes"].min() > 5 > done.where(snr=0).table["log_bayes"].max()
    )
    np.testing.assert_allclose(done.where(snr=9).table["true_snr"], 9)
    assert len(set(done.table["log_bayes"])) == 12
    assert len(table(alone).splitlines()) == 13


def test_a_killed_campaign_resumes(alone, file):
    process, out = processes.start("campaign", file, "--workers", 2), file.with_suffix("")
    processes.wait_for(lambda: len(list(out.glob("jobs/[!.]*"))) >= 3, process)
    process.kill()
    process.communicate(timeout=30)  # the pipes close only once its workers have gone too
    finished = {path: path.stat().st_mtime_ns for path in out.glob("jobs/[!.]*")}
    assert len(finished) < 12
    time.sleep(0.01)
    assert processes.start("campaign", file, "--workers", 2).wait() == 0
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert table(out) == table(alone)


@pytest.mark.needs("mpi")
def test_under_mpirun(alone, file):
    command = ["mpirun", "-n", "3", *processes.COMMAND, "campaign", file]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.count("12 of 12 jobs succeeded") == 1, done.stderr
    assert table(file.with_suffix("")) == table(alone)


@pytest.mark.needs("distributed")
def test_on_dask(alone, tmp_path):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc") as client:
        cwcore.campaign(CONFIG | {"realisations": 1}, tmp_path, executor=client.get_executor())
    assert table(tmp_path).splitlines() == table(alone).splitlines()[:5]


def test_a_failed_job_is_recorded(tmp_path):
    sources = [{"name": "merges", "log10_mc": 12}, mock.SOURCE | {"name": "fine"}]
    config = CONFIG | {"sources": sources, "snrs": [5], "realisations": 1, "methods": ["pml"]}
    with pytest.warns(cwcore.CwcoreWarning, match="1 of 2 jobs failed"):
        done = cwcore.campaign(config, tmp_path, workers=1)
    assert done.table["status"].tolist() == ["failed", "done"]
    assert "merges before" in done.table["message"][0]
    assert len(cwcore.campaign(config | {"realisations": 2}, tmp_path, workers=1).where()) == 2


def test_a_job_is_known_by_its_content(alone, tmp_path):
    few = CONFIG | {"snrs": [9], "realisations": 1, "methods": ["pml"]}
    first = cwcore.campaign(few, tmp_path, workers=1)
    (path,) = (tmp_path / "jobs").iterdir()
    written, more = path.stat().st_mtime_ns, {"snrs": [0, 9], "methods": CONFIG["methods"]}
    grown = cwcore.campaign(few | more, tmp_path, workers=1)
    assert path.stat().st_mtime_ns == written
    assert grown.table["log_bayes"][3] == first.table["log_bayes"][0]
    assert table(tmp_path).splitlines() == table(alone).splitlines()[:5]
    assert set(grown.table["version"]) == {cwcore.__version__}


def test_mistakes(alone):
    with pytest.raises(InputError, match="holds a campaign with other snrs"):
        cwcore.campaign(CONFIG | {"snrs": [3]}, alone)
    with pytest.raises(InputError, match="Did you mean 'realisations'"):
        cwcore.campaign({"array": "II", "realizations": 3})
    with pytest.raises(InputError, match="source name"):
        cwcore.campaign(CONFIG | {"sources": [{"name": "=1+1"}]})
    with pytest.raises(InputError, match="several methods"):
        summaries.bayes_by_snr(Campaign.load(alone))


def test_plots_show_the_table(alone):
    done = Campaign.load(alone)
    line = plots.bayes_by_snr(done).axes[0].lines[1]
    assert line.get_ydata()[1] == np.median(done.where(method="pml", snr=9).table["log_bayes"])
    assert "area 1.000" in plots.roc(done).axes[0].lines[1].get_label()
    loud = done.where(method="fixed-distance", snr=9)
    assert len(plots.edf(loud).axes[0].lines) == 2
    assert len(plots.pp(loud).axes[0].lines) == 9
    assert len(plots.best_points(loud).axes) == 21
