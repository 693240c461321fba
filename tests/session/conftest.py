import numpy as np
import pytest

from mibci.session import launch, status
from mibci.session.web import pages
from tests.session.helpers import BRIEF, InlineTraining, Operator, Recorded, play


@pytest.fixture
def inline(monkeypatch):
    monkeypatch.setattr(launch, "Trainer", InlineTraining)


@pytest.fixture(scope="session")
def graz(tmp_path_factory):
    """A short session with two online blocks and a decoder that adapts. Tests must not change it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "Trainer", InlineTraining)
        more = ["adapt=recenter", "task.online_blocks=2", "session.participant=p01", "session.mains=50", "report=true"]
        return Recorded(play(tmp_path_factory.mktemp("graz") / "study", *BRIEF, *more))


@pytest.fixture
def decoder(graz, inline):
    return f"session.decoder={graz.derived / 'decoder-1.pt'}"


@pytest.fixture
def operated(monkeypatch, inline):
    """operated(script) gives the keys of a session that this script attends, and a list with its Operator."""

    def attend(script):
        operator = Operator(script)
        monkeypatch.setattr(pages, "Pages", lambda port: operator)
        monkeypatch.setattr(status, "_REFRESH_SECONDS", 0)
        return ["session.display=browser", "session.open=false"], operator

    return attend


@pytest.fixture
def corrupt(monkeypatch, inline):
    """corrupt(change): change(samples, names, run, seconds) edits the virtual participant's signal in place."""

    def install(change):
        real = launch.open_amplifier

        def open_corrupted(*arguments):
            amplifier, place = real(*arguments), {"run": 0, "count": 0}
            pull, start_block, names = amplifier.pull, amplifier.start_block, [c.name for c in amplifier.channels]

            def corrupted():
                samples = pull()
                change(samples, names, place["run"], (place["count"] + np.arange(samples.shape[1])) / amplifier.sfreq)
                place["count"] += samples.shape[1]
                return samples

            amplifier.pull = corrupted
            amplifier.start_block = lambda run, online: (place.update(run=run, count=0), start_block(run, online))
            return amplifier

        monkeypatch.setattr(launch, "open_amplifier", open_corrupted)

    return install
