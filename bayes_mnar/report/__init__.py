"""Self-contained HTML reports for a study lead."""

from bayes_mnar.report.writing import write_report

__all__ = ["write_report"]
