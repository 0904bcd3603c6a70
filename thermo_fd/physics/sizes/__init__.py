"""What runs over all the cluster sizes at once: collisions, fragments and users' formulas."""
