"""The operator's page in Chromium, used as an operator in a hurry would use it."""

import re
import uuid
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.session.helpers import BRIEF, VIRTUAL, Recorded, started, until
from tests.session.test_record import FREE

pytestmark = pytest.mark.slow
PAGES = ["session.open=false"]


def open_pages(child, visit):
    return [visit(child.wait_for(rf"{role}'s page: (\S+)")[1]) for role in ("Operator", "Participant")]


def button(page, name):
    return page.get_by_role("button", name=name)


def confirm(page, name, question):
    button(page, name).click()
    page.wait_for_timeout(700)
    button(page, question).click()


def n_trials():
    return len(Recorded(next(Path("checkpoints").iterdir())).table("trials"))


def test_a_block_that_is_ended_and_then_killed_keeps_its_classes(visit):
    keys = [*VIRTUAL, *BRIEF, *PAGES, "source.speed=2"]
    with started("session", *keys) as child:
        assert "resume=true" in child.wait_for("Recording into .*")[0]
        operator, participant = open_pages(child, visit)
        place = button(operator, "Start the block").bounding_box()
        button(operator, "Skip the block").dblclick()
        button(operator, "Start the block").click()
        until(lambda: n_trials() >= 2)
        button(operator, "End the block").dblclick()
        operator.wait_for_timeout(700)
        expect(operator.locator("#headline")).to_contain_text("Recording: calibration")
        button(operator, "End it?").click()
        assert button(operator, "Start the block").bounding_box() == place
        button(operator, "Start the block").click()
        before = n_trials()
        until(lambda: n_trials() > before)
        expect(participant.locator("canvas")).to_have_attribute("data-scene", "imagine")
        child.process.kill()
        expect(operator.locator("#headline")).to_have_text("The session has ended unexpectedly.")
        expect(operator.locator("#detail")).to_contain_text("resume=true")
        expect(participant.locator("canvas")).to_have_attribute(
            "aria-label", "The session has ended. Please wait for the operator."
        )
    visit.problems.clear()  # the refused attempts to reconnect

    with started("session", *keys, "source.speed=8", "resume=true") as child:
        operator, _ = open_pages(child, visit)
        button(operator, "Start the block").click()
        expect(operator.locator("#detail")).to_contain_text("on 8 trials")
        assert button(operator, "Start the block").bounding_box() == place
        button(operator, "Start the block").click()
        expect(operator.locator("#headline")).to_have_text("The session is complete.")
        assert child.finish() == 0
    with operator.context.expect_page() as opened:
        operator.get_by_role("link", name="Open the report").click()
    expect(opened.value.locator("body")).to_contain_text(f"Online, {operator.locator('#hits').text_content()} trials")
    expect(opened.value.locator("body")).to_contain_text("Run 2 was cut short by a crash")
    expect(opened.value.locator("body")).to_contain_text("the operator ended the block")
    trials = Recorded(next(Path("checkpoints").iterdir())).table("trials")
    assert (
        sorted(trials.query("phase == 'calibration' and outcome != 'aborted'").target) == ["left"] * 4 + ["right"] * 4
    )


def test_a_start_without_a_signal_says_so_and_can_be_stopped(study, visit):
    name = f"test-{uuid.uuid4().hex[:8]}"
    with started("session", *BRIEF, *PAGES, "source=lsl", f"source.stream={name}", "source.wait=200") as child:
        with started("play", study / "run-1.fif", "--name", name, "--wait", 200):
            operator, _ = open_pages(child, visit)
            expect(button(operator, "Start the block")).to_be_enabled()
        operator.wait_for_timeout(500)
        operator.evaluate("document.querySelector('[data-act=start]').click()")  # it goes after 2 s without a signal
        expect(operator.locator("#alert")).to_contain_text("The signal is lost.")
        expect(operator.locator("#poor")).to_have_text("no signal")
        assert "Recording" not in operator.locator("#headline").text_content()
        confirm(operator, "Stop the session", "Stop it?")
        expect(operator.locator("#headline")).to_have_text("The session has stopped.")
        assert child.finish() == 0


def test_a_refused_budget_starts_no_block_and_false_commands_show_at_once(visit):
    with started("session", *VIRTUAL, *FREE, *PAGES, "source.speed=8", "task.rest=[60,60]") as child:
        operator, _ = open_pages(child, visit)
        button(operator, "Start the block").click()
        expect(operator.locator("#detail")).to_contain_text("Cross-validated accuracy")
        operator.get_by_label("Budget for the next block").fill("99")
        expect(button(operator, "Start the block")).to_be_disabled()
        expect(operator.locator("#refusal")).to_contain_text("from 0.1 to 20")
        operator.get_by_label("Budget for the next block").fill("20")
        button(operator, "Start the block").click()
        expect(operator.locator("#false")).to_have_text(re.compile(r"[1-9]\d* false \(.* a minute\)"))
        confirm(operator, "Stop the session", "Stop it?")
        assert child.finish() == 0
