"""An evaluation as one HTML file that needs no network. Only rendering it imports matplotlib."""

from brakebci.evaluation.report.page import is_report, render_report

__all__ = ["is_report", "render_report"]
