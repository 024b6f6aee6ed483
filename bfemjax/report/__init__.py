"""The report: one page, offline, that shows a result and how far to believe it."""
