"""Units as people write them, in values and in the headers of tables, converted to the base units of a case."""
