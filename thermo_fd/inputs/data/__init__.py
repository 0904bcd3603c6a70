"""Reading measurements: cells, tables, and the rows that an [[observations]] table selects."""
