"""Showing a result: sentences and tables, plots, and the HTML page."""
