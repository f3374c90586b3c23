from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from brakebci.evaluation.epochs import TIMES_S
from brakebci.evaluation.evaluate import Options, run_all, summarize
from brakebci.evaluation.report import render_report
from brakebci.evaluation.report.brain_plots import plot_scalp_maps
from brakebci.evaluation.report.drawing import as_png, report_style
from brakebci.evaluation.report.timeline import plot_timeline

MARKUP = r"<script>$\oops{$ 脳"


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def render(model, recording, channels=None):
    runs = run_all(model, [recording], Options())
    return Page(render_report(summarize(model, runs, Options()), runs, channels or model.settings.inputs.channels))


def test_the_page_holds_its_plots_and_shows_names_as_text(starter, drive):
    page = render(starter, replace(drive, name=f"{MARKUP}\udcff.fif"), (MARKUP, *starter.settings.inputs.channels[1:]))
    assert len(page.addresses) == 7
    assert all(address.startswith("data:image/png;base64,") for address in page.addresses)
    assert "script" not in page.tags
    assert rf"{MARKUP}\udcff.fif" in page.text
    assert f"signal: {MARKUP}." in page.text
    assert "starter model" in page.text


@pytest.mark.parametrize(
    ("n_samples", "gain", "n_markers", "n_plots"), [(9000, 1, 0, 1), (9000, np.nan, 2, 3), (1, 1, 0, 1)]
)
def test_what_cannot_be_drawn_is_said(starter, drive, n_samples, gain, n_markers, n_plots):
    poor = replace(drive, samples=drive.samples[:n_samples] * np.float32(gain), markers=drive.markers[:n_markers])
    page = render(starter, poor)
    assert len(page.addresses) == n_plots
    assert "Not drawn" in page.text


@pytest.mark.parametrize("names", [("Fz", "Cz", "Pz", "Oz"), ("EEG T5-Ref", "c3.", "A1", "Fpz")])
def test_maps_leave_out_what_has_no_position_of_its_own(names):
    channels = (*names, "Ch5", names[0].upper())
    with report_style():
        figure, left_out = plot_scalp_maps(np.random.default_rng(0).normal(size=(len(TIMES_S), 6)), channels)
    assert figure is not None
    assert left_out == list(channels[4:])


def test_ten_hours_make_a_small_timeline_that_keeps_its_peak(starter, drive):
    (run,) = run_all(starter, [replace(drive, samples=drive.samples[:5000])], Options())
    t = np.arange(36_000 * 40) / 40
    scores = np.random.default_rng(0).normal(-5, 1, len(t))
    scores[777_777] = 3.25
    with report_style():
        figure = plot_timeline([replace(run, duration_s=36_000, trace=replace(run.trace, t=t, scores=scores))], 2.0)
        assert len(as_png(figure)) < 700_000
    assert any(3.25 in line.get_ydata() for axes in figure.axes for line in axes.get_lines())
