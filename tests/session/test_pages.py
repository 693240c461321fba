"""The server's refusals, and both pages in Chromium."""

import asyncio
import http.client
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import pytest
from playwright.sync_api import expect

from mibci.session.display import Act, Cause
from mibci.session.web.pages import Pages
from tests.helpers import ROOT
from tests.session.helpers import BRIEF, TASKS, VIRTUAL, Recorded, started, until
from tests.session.replaying import check_replay
from tests.session.test_contract import blocks_of, design_of, first_trial

NASTY = "<img src=x onerror=alert(1)>"
EXTRAS = ("pylsl", "brainflow", "paho", "pythonosc", "mne_bids", "onnx", "pyxdf", "moabb")


@pytest.fixture
def pages():
    with closing(Pages(0)) as pages:
        yield pages


def test_only_the_sessions_own_pages_are_answered(pages):
    address = urlsplit(pages.address("operator"))
    base, own = address.path.removesuffix("operator"), f"http://{address.netloc}"
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    upgrade["Sec-WebSocket-Key"] = "AAAAAAAAAAAAAAAAAAAAAA=="

    def status(path, **headers):
        with closing(http.client.HTTPConnection(address.netloc, timeout=60)) as connection:
            connection.request("GET", path, headers={**upgrade, **headers} if path.endswith("socket") else headers)
            with connection.getresponse() as response:
                return response.status

    assert address.hostname == "127.0.0.1"
    for name, welcome in (("operator", 200), ("tasks/graz.js", 200), ("participant/socket", 101)):
        assert status(base + name) == status(base + name, Origin=own) == welcome
        assert status(f"/{name}") == status(f"{base[:-2]}/{name}") == status(f"/%C3%A9/{name}") == 403
        assert status(base + name, Host=f"other.test:{address.port}") == 403
        assert status(base + name, Origin="http://other.test") == status(base + name, Origin="null") == 403
    assert status(f"{base}../pages.py") == 404


def test_the_participants_page_learns_only_the_view_and_commands_nothing(pages):
    pages.set_up({"drawing": "cursor"}, {"sfreq": 100, "title": "sham"})
    pages.show({"scene": "blank"})
    pages.show_status({"plan": "sham"})

    async def visit(role, count):
        async with aiohttp.ClientSession() as client, client.ws_connect(f"{pages.address(role)}/socket") as link:
            for text in ("nonsense", "[]", '{"act": "threshold", "value": NaN}', f'{{"act": "from {role}"}}'):
                await link.send_str(text)
            return [await link.receive_str(timeout=60) for _ in range(count)]

    assert "sham" not in str(asyncio.run(visit("participant", 2))) and "sham" in str(asyncio.run(visit("operator", 3)))
    assert until(pages.acts) == [Act("from operator")]


def test_a_page_gets_the_last_view_and_is_told_not_to_reconnect():
    pages = Pages(0)
    pages.show({"scene": "blank"})

    async def visit():
        address = f"{pages.address('participant')}/socket"
        async with aiohttp.ClientSession() as client, client.ws_connect(address) as link:
            await link.receive_str(timeout=60)
            pages.show({"scene": "goodbye"})
            closed = asyncio.get_running_loop().run_in_executor(None, pages.close)
            last, end = await link.receive(timeout=60), await link.receive(timeout=60)
            await closed
            return last.json()["view"], end.data

    assert asyncio.run(visit()) == ({"scene": "goodbye"}, 4000)


@pytest.fixture
def installed(tmp_path):
    """The environment of a wheel that was installed without extras, and whose browser notes its addresses."""
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    site, options = tmp_path / "site", ["--no-index", "--no-deps", "--target"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, site, *tmp_path.glob("*.whl")], check=True)
    for name in EXTRAS:
        (site / f"{name}.py").write_text("raise ImportError('an extra')")
    Path("note.py").write_text("import sys\nprint(sys.argv[1], file=open('opened.txt', 'a'))")
    Path("opened.txt").touch()
    paths = f"{site}{os.pathsep}{os.environ['PYTHONPATH']}"
    return {**os.environ, "PYTHONPATH": paths, "BROWSER": f"{sys.executable} note.py %s"}


def opened(ending):
    return until(lambda: [line for line in Path("opened.txt").read_text().split() if line.endswith(ending)])[0]


@pytest.mark.slow
def test_a_session_from_a_wheel_with_a_reload_and_a_closed_page(installed, visit):
    keys = [*VIRTUAL, *BRIEF, "task.trials=10", "source.speed=2", f"task.texts.welcome={NASTY}", "output_dir=s"]
    with started("session", *keys, env=installed) as child:
        operator = visit(opened("/operator"))
        expect(operator.locator("#alert")).to_contain_text("closed or hidden")
        expect(operator.locator("#poor")).to_have_text("all good")
        screen = (participant := visit(opened("/participant"))).locator("canvas")
        expect(screen).to_have_attribute("aria-label", NASTY)
        expect(operator.locator("#alert")).to_be_hidden()
        operator.get_by_role("button", name="Start the block").click()
        expect(screen).to_have_attribute("data-scene", "imagine")
        operator.reload()
        expect(operator.locator("#headline")).to_contain_text("Recording: calibration")
        expect(operator.locator("#mirror")).to_have_attribute("data-scene", "imagine")

        participant.close()
        expect(operator.locator("#headline")).to_contain_text("Waiting")
        waiting = len(Recorded("s").table("trials"))
        size = (signal := next(Path("s").rglob("*.eeg"))).stat().st_size
        until(lambda: signal.stat().st_size > size + 5 * 128 * 22 * 4)  # the recording goes on, and the task does not
        assert len(Recorded("s").table("trials")) == waiting
        screen = (participant := visit(opened("/participant"))).locator("canvas")
        expect(operator.locator("#detail")).to_contain_text("Cross-validated accuracy")

        operator.get_by_label("Threshold").fill("0.55")
        operator.get_by_role("button", name="Start the block").click()
        operator.get_by_role("button", name="Pause").click()
        participant.reload()
        expect(screen).to_have_attribute("aria-label", "One moment, please.")
        operator.get_by_role("button", name="Resume").click()
        expect(operator.locator("#headline")).to_have_text("The session is complete.")
        expect(screen).to_have_attribute("aria-label", "That is all. Thank you!")
        assert child.finish() == 0 and opened("report.html") and not operator.locator("img").count()
    recorded = Recorded("s")
    trials, frames = recorded.table("trials"), recorded.table("frames")
    assert (trials.outcome != "aborted").sum() == 20 and recorded.runs[1]["threshold"] == 0.55
    cues = frames[frames.markers.isin(["left", "right"])]
    assert len(cues) >= 18 and (cues.delay_ms > 0).all() and (cues.frame > 0).all()
    recorded.check_decisions()
    check_replay(recorded)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_each_scene_is_drawn_and_shows_its_feedback(task, pages, visit):
    design = design_of(task)
    setup = {"drawing": task, "texts": design.keys.texts, "scenery": design.task.scenery(design.keys)}
    pages.set_up(setup, {"sfreq": 100})
    page = visit(pages.address("participant"))
    for block in blocks_of(design, "none", "sham", "real"):
        target, pictures = design.start(block, [0], 0).targets()[0], {}
        views = [view for _, view in first_trial(design, block, target, 1) if view["scene"] != "blank"]
        for view in {(view["scene"], *view, str(view.get("feedback"))[:30]): view for view in views}.values():
            if len(pictures) < 6 or "outcome" in view:
                pages.show({"scene": "blank"})
                page.wait_for_selector("[data-scene=blank]")
                pages.show(view)
                page.wait_for_selector(f"[data-scene={view['scene']}]")
                pictures[str(view)] = page.evaluate("document.querySelector('canvas').toDataURL()")
        assert len(set(pictures.values())) >= min(len(pictures) - 1, 3) > -1 and pictures


@pytest.mark.slow
def test_the_patch_flashes_the_tone_sounds_and_markers_wait_for_their_frame(pages, visit):
    setup, drawn = {"drawing": "graz", "texts": {}, "scenery": {}, "patch": True}, []
    pages.set_up(setup, {"sfreq": 100, "classes": ["left", "right"]})
    pages.on_drawn = drawn.extend
    pages.show({"scene": "blank"})
    page = visit(pages.address("participant"))
    page.evaluate("""() => {
        window.seen = [];
        new MutationObserver(() => patch.className && seen.push("flash")).observe(patch, { attributes: true });
        const start = OscillatorNode.prototype.start;
        OscillatorNode.prototype.start = function () { seen.push("tone"); start.call(this); };
    }""")
    page.mouse.click(9, 9)
    until(lambda: pages.watched)
    for view, marker in (({"scene": "cross"}, "tone"), ({"scene": "arrow", "cue": "left"}, "left")):
        pages.show(view, Cause("run", 1, [marker], 0.0))
        until(lambda marker=marker: marker in drawn)
    assert page.evaluate("seen") == ["tone", "flash"] and len(until(pages.frames)) >= 1
