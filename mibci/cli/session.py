"""`mibci session`."""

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
from mibci.core.errors import MibciError
from mibci.core.settings.declare import plain
from mibci.runs.session_config import load_session
from mibci.session.tasks import load_design

_OPENINGS = {"virtual": "The participant is simulated.", "recorded": "The participant is a recording."}


def _open(*addresses: str) -> None:
    """In a thread, since some browsers return only when they are closed."""
    threading.Thread(target=lambda: list(map(webbrowser.open_new, addresses)), daemon=True).start()


@contextmanager
def _stop_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C and its kin end the session between two hops, with its files in order. A second one ends it at once."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()

    def handle(number: int, frame: object) -> None:
        signal.signal(number, signal.default_int_handler)
        stop()

    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    earlier = {n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) is not signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def session(arguments: Namespace) -> None:
    config = load_session(arguments.overrides, arguments.config_dir)
    design = load_design(config.task)
    config = config.for_task(design.task.classes, design.keys)
    settings, keys = config.settings, config.session
    if arguments.cfg:
        sections = {name: plain(getattr(config, name)) for name in ("session", "source", "output")}
        print(
            yaml.safe_dump({**config.dump(), **sections}, sort_keys=False, default_flow_style=None, allow_unicode=True)
        )
        return
    if settings.resume and settings.output_dir is None:
        raise MibciError("resume=true needs output_dir, the folder of the session to go on with.")
    config.check_training()

    import torch

    from mibci.runs.folder import new_folder
    from mibci.session.display import Display
    from mibci.session.launch import Launch, conduct, prepare
    from mibci.session.web.pages import Pages

    torch.set_num_threads(1)
    sys.setswitchinterval(0.001)  # the server's thread must not wait Python's usual 5 ms to send a cue
    with ExitStack() as stack:
        say = stack.enter_context(closing(Printer(lambda: sys.stdout)))
        pages = stack.enter_context(closing(Pages(keys.port))) if keys.display == "browser" else None
        launch = Launch(
            design=design,
            session=keys,
            source=config.source,
            output=config.output,
            root=Path(settings.output_dir).expanduser() if settings.output_dir else new_folder(design.keys.name),
            resume=settings.resume,
            seed=settings.seed,
            trials=config.trials,
            channels=settings.data.channels,
            has_cohort=settings.cohort is not None,
            max_missing=settings.preprocess.max_missing,
            false_per_minute=settings.control.false_per_minute,
            teacher=config,
            check_source=config.check_source,
            keep_config=config.keep,
        )
        say(_OPENINGS.get(config.source.name, "Connecting to the amplifier."))
        running = prepare(launch, pages or Display(), stack, say)
        with _stop_on_signals(lambda: setattr(running, "stop_wanted", True)):
            if pages is not None:
                say(f"Operator's page: {pages.address('operator')}")
                say(f"Participant's page: {pages.address('participant')}")
                _open(pages.address("participant"), pages.address("operator")) if keys.open else None
            report = conduct(running, settings.report, say)
    if report is not None and pages is not None and keys.open:
        webbrowser.open(report.absolute().as_uri())
