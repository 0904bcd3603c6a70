"""Where a grid does not resolve a case's data, and the same case with those data integrated."""
