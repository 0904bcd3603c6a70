"""What keeps the cost of a fit in proportion to its experiments, and spreads them over processes."""
