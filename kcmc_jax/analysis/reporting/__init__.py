"""The report, with its text, plots and diagnostics."""
