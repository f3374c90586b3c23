"""The report's HTML."""

import base64
import html
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from brakebci import __version__
from brakebci.evaluation.results import Evaluation
from brakebci.evaluation.runs import Run
from brakebci.evaluation.tables import FILE_HEADINGS, file_rows, total_rows
from brakebci.text import printable

if TYPE_CHECKING:
    from brakebci.evaluation.report.panels import Panel

_OPENING = b"<!doctype html>\n<!-- brakebci report -->\n"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def is_report(path: Path) -> bool:
    """Tell whether the file is an earlier report, which can be made again and so may be replaced."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_OPENING)) == _OPENING
    except OSError:
        return False


def render_report(evaluation: Evaluation, runs: list[Run], channels: tuple[str, ...]) -> bytes:
    """Return the page. `channels` are the model's EEG channels."""
    from brakebci.evaluation.report.panels import draw_panels

    panels = draw_panels(evaluation, runs, channels)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    lines = [
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_element('title', f'Evaluation of {evaluation.model}')}<style>{style}</style></head><body>",
        _element("h1", f"Evaluation of {evaluation.model}"),
        _element("p", _subtitle(evaluation), "note"),
        *(_element("p", warning, "warning") for warning in evaluation.warnings),
        f'<div class="headline">{"".join(_headline(evaluation))}</div><div class="panels">',
        *(_figure(panel) for panel in panels if not panel.is_wide),
        _totals(evaluation),
        *(_figure(panel) for panel in panels if panel.is_wide),
        _files(evaluation),
        f"</div>{_element('p', _definitions(evaluation), 'note')}</body></html>\n",
    ]
    return _OPENING + "\n".join(lines).encode()


def _element(tag: str, text: str, css_class: str = "") -> str:
    """All text from outside enters the page here."""
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{tag}{attribute}>{html.escape(printable(text))}</{tag}>"


def _subtitle(evaluation: Evaluation) -> str:
    total = evaluation.total
    stimuli = dict.fromkeys(label for file in evaluation.files for label in file.labels.stimulus)
    marked = f" ({', '.join(stimuli)})" if stimuli else ""
    files = "1 file" if len(evaluation.files) == 1 else f"{len(evaluation.files)} files"
    return f"Method {evaluation.method} on {files}: {total.duration_s / 60:.1f} min, {total.events} stimuli{marked}."


def _headline(evaluation: Evaluation) -> list[str]:
    total = evaluation.total
    estimates = (
        ("Caught before the pedal", total.caught_share, 100, "{:.0f}%"),
        ("Median lead", total.lead_median_s, 1000, "{:.0f} ms"),
        ("False alarms an hour", total.false_alarms_per_hour, 1, "{:.1f}"),
    )
    cards = []
    for name, estimate, scale, form in estimates:
        if estimate is None:
            cards.append((name, "\N{EN DASH}", "nothing to measure it on"))
        else:
            value, low, high = (form.format(x * scale) for x in (estimate.value, estimate.low, estimate.high))
            cards.append((name, value, f"95% interval {low} to {high}"))
    cards.append(("Armed", f"{total.armed_share:.1%}", "of the time"))
    return [
        f"<div>{_element('span', name)}{_element('strong', value)}{_element('span', detail, 'note')}</div>"
        for name, value, detail in cards
    ]


def _figure(panel: "Panel") -> str:
    image = ""
    if panel.png:
        encoded = base64.b64encode(panel.png).decode()
        image = f'<img alt="{html.escape(panel.title)}" src="data:image/png;base64,{encoded}">'
    content = f"{_element('h2', panel.title)}{image}{_element('p', panel.caption, 'note')}"
    return f'<section class="{"wide" if panel.is_wide else "half"}">{content}</section>'


def _totals(evaluation: Evaluation) -> str:
    rows = "".join(f"<tr>{_element('th', name)}{_element('td', text)}</tr>" for name, text in total_rows(evaluation))
    return f'<section class="half"><h2>In total</h2><table class="totals">{rows}</table></section>'


def _files(evaluation: Evaluation) -> str:
    numbers = [*(str(number) for number in range(1, len(evaluation.files) + 1)), ""]
    rows = ["".join(_element("th", heading) for heading in ("", *FILE_HEADINGS))]
    for number, row in zip(numbers, file_rows(evaluation), strict=True):
        rows.append("".join(_element("td", cell) for cell in (number, *row)))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<section class="wide"><h2>Files</h2><table class="files">{body}</table></section>'


def _definitions(evaluation: Evaluation) -> str:
    return (
        "An emergency is caught if an alarm begins between 0.1 s after its stimulus and the pedal; one that comes "
        f"while the model is not armed is missed. An alarm more than {evaluation.busy_s:g} s after any stimulus is "
        f"false. Brackets hold 95% intervals. Made by brakebci {__version__}."
    )
