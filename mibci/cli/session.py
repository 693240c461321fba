"""The command `mibci session`: reading its settings, opening the pages, and running the session."""

import signal
import sys
import threading
import webbrowser
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import yaml

from mibci.cli.console import Printer
from mibci.config.session import SessionConfig, load_session
from mibci.core.errors import MibciError
from mibci.core.settings.declare import plain
from mibci.session.checks import check_training
from mibci.session.config_file import stored_config
from mibci.session.design import Design, load_design

_FIRST_LINES = {"virtual": "The participant is simulated.", "recorded": "The participant is a recording."}
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # by name, since no system has them all
_THREAD_SWITCH_SECONDS = 0.001  # the server's thread must not wait Python's usual 5 ms to send a cue


def session(arguments: Namespace) -> None:
    """Run a session, or with `--cfg` only print its settings."""
    config = load_session(arguments.overrides, arguments.config_dir)
    design = load_design(config.task)
    config = config.for_task(design.task.classes, design.keys)
    if arguments.cfg:
        _print_config(config)
        return
    check_training(config)
    report = _run(config, design)
    if report is not None and config.session.display == "browser" and config.session.open:
        webbrowser.open(report.absolute().as_uri())


def _print_config(config: SessionConfig) -> None:
    """Print the settings as YAML, with the addresses and paths that config.yaml leaves out."""
    sections = {name: plain(getattr(config, name)) for name in ("session", "source", "output")}
    values = {**stored_config(config), **sections}
    print(yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True))


def _run(config: SessionConfig, design: Design) -> Path | None:
    """Prepare and run the session. Return the path of its report, if one was written."""
    import torch

    from mibci.session.display import Display
    from mibci.session.launch import conduct, prepare
    from mibci.session.web.pages import Pages

    torch.set_num_threads(1)
    sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
    settings = config.settings
    keys = config.session
    with ExitStack() as stack:
        print_line = stack.enter_context(closing(Printer(lambda: sys.stdout)))
        pages = stack.enter_context(closing(Pages(keys.port))) if keys.display == "browser" else None
        root = _study_folder(config, design)
        print_line(_FIRST_LINES.get(config.source.name, "Connecting to the amplifier."))
        prepared = prepare(config, design, root, pages or Display(), stack, print_line)
        with _stop_on_signals(prepared.stop):
            if pages is not None:
                print_line(f"Operator's page: {pages.address('operator')}")
                print_line(f"Participant's page: {pages.address('participant')}")
                if keys.open:
                    _open_in_browser(pages.address("participant"), pages.address("operator"))
            return conduct(prepared, settings.report, print_line)


def _study_folder(config: SessionConfig, design: Design) -> Path:
    """Return `output_dir`. Without it, that is a new folder, or with `resume` the newest with such a session."""
    from mibci.data.sources.session import DERIVATIVES
    from mibci.runs.folder import new_folder
    from mibci.session.launch import participant_label

    if config.settings.output_dir:
        return Path(config.settings.output_dir).expanduser()
    if not config.settings.resume:
        return new_folder(design.keys.name)
    person = DERIVATIVES / f"sub-{participant_label(config)}"
    studies = [folder for folder in Path("checkpoints").glob(f"*_{design.keys.name}*") if (folder / person).is_dir()]
    if not studies:
        raise MibciError("checkpoints/ has no such session to resume. Name its folder with output_dir.")
    return max(studies)  # their names start with the time


def _open_in_browser(*addresses: str) -> None:
    """Open each address in a new window. This uses a thread, since some browsers return only when they are closed."""

    def open_all() -> None:
        for address in addresses:
            webbrowser.open_new(address)

    threading.Thread(target=open_all, daemon=True).start()


@contextmanager
def _stop_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on Ctrl-C and similar signals, so that the session ends between two hops with its files in order.

    The same signal a second time ends the session at once.
    """

    def handle(number: int, frame: object) -> None:
        signal.signal(number, signal.default_int_handler)
        stop()

    earlier_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
        for name in _STOP_SIGNALS:
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) is not signal.SIG_IGN:
                earlier_handlers[number] = signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
