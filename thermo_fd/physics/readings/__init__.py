"""What is read from a step: its quantities, its balances and the gauges of its health."""
