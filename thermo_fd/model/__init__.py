"""What the problem is: plain frozen data, with no Firedrake."""
