"""Turning the findings of each analysis into the keys, arrays and warnings of a result."""
