"""Writing tables, figures and notes as one self-contained HTML page, from the template page.html."""

import base64
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import jinja2

import mibci
from mibci.core.storage import atomic, write_text
from mibci.jobs.limits import count_workers
from mibci.jobs.workers import in_workers, start_method
from mibci.report.style import Plot
from mibci.report.tables import Table

_PNG_DPI = 130


class Section(NamedTuple):
    """A heading on the page, with what stands under it. A section without content is left out."""

    title: str
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    notes: Sequence[str] = ()


def _save(plot: Plot, folder: Path) -> bytes:
    """Save a figure as PNG and as SVG, and return the SVG."""
    assert plot.figure is not None
    with atomic((folder / plot.name).with_suffix(".png")) as temporary:
        plot.figure.savefig(temporary, dpi=_PNG_DPI, pil_kwargs={"compress_level": 3})
    plot.figure.set_layout_engine(None)  # the layout stands now; with any engine, a figure is drawn twice
    with atomic((folder / plot.name).with_suffix(".svg")) as temporary:
        plot.figure.savefig(temporary, metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
        return temporary.read_bytes()


def _save_in_workers(plots: Sequence[Plot], folder: Path, workers: int | str) -> dict[str, bytes]:
    """Save the figures in parallel, and return the SVG of each that was saved, by name.

    Nothing is saved unless the workers can be forked, because only a fork has the figures without copying them.
    """
    drawn = {plot.name: plot for plot in plots if plot.figure is not None}
    n_workers = count_workers(workers, len(drawn), 1)
    if n_workers < 2 or start_method(1) != "fork":
        return {}

    def try_to_save(name: str) -> bytes | None:
        """Return None if saving fails. The main process then tries again, and reports the cause."""
        with suppress(Exception):
            return _save(drawn[name], folder)
        return None

    with closing(in_workers(try_to_save, list(drawn)[::-1], n_workers, "fork")) as saved:  # type: ignore[type-var]
        return {name: svg for name, svg in saved if isinstance(svg, bytes)}


def write_page(
    path: Path,
    title: str,
    answer: Sequence[str],
    warnings: Sequence[str],
    sections: Sequence[Section],
    workers: int | str = 1,
) -> Path:
    """Write the page, save its figures beside it in `figures/`, and return its path. Call it within `house_style`.

    answer: the main findings, which are highlighted at the top, above the warnings.
    workers: how many processes may save figures, as the `workers` key gives it.
    """
    folder = path.parent / "figures"
    saved = _save_in_workers([plot for section in sections for plot in section.plots], folder, workers)

    def image(plot: Plot) -> str:
        """Return the figure as a data URL, and save it now if no worker has."""
        svg = saved.get(plot.name) or _save(plot, folder)
        return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    content = {"title": title, "answer": answer, "warnings": warnings, "sections": sections}
    write_text(path, template.render(**content, image=image, version=mibci.__version__))
    return path


def summary_html(title: str, table: Table, sentences: Sequence[str]) -> str:
    """Return a title, a table and some sentences as a fragment of HTML, for a notebook to show."""
    source = (
        "<b>{{ title }}</b><table><caption>{{ table.caption }}</caption>"
        "<tr>{% for cell in table.header %}<th>{{ cell }}</th>{% endfor %}</tr>"
        "{% for row in table.rows %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</table>"
        "{% for sentence in sentences %}<p>{{ sentence }}</p>{% endfor %}"
    )
    return jinja2.Environment(autoescape=True).from_string(source).render(title=title, table=table, sentences=sentences)
