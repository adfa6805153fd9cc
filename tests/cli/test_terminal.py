"""Progress in a batch job's log."""

from types import SimpleNamespace

from cwcore.cli import terminal


def test_the_time_left_follows_the_stages_own_pace(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 100, 160, 170, 220]).__next__)
    monkeypatch.setattr(terminal, "time", clock)
    with terminal.progress_bar("Noise") as progress:
        for done in (0.5, 0.6, 0.62, 0.8):  # it resumes half done
            progress("Limits", done)
    assert capsys.readouterr().err.splitlines() == [
        "Limits: 60% done, about 4.0 min left",
        "Limits: 80% done, about 1.3 min left",
    ]
