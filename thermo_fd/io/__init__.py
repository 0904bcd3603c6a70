"""Files and the terminal: case files, data tables, results, plots and reports."""
