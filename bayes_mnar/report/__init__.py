"""Self-contained HTML reports: one for a study's funder, and technical ones for its team."""

from bayes_mnar.report.analyst_notes import get_analyst_notes_path
from bayes_mnar.report.writing import write_report

__all__ = ["get_analyst_notes_path", "write_report"]
