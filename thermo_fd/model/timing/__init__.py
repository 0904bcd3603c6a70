"""When the steps fall: the jumps in the data, and the grid that lands on them."""
