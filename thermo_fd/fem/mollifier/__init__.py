"""The mollified gradient: a convolution over a ball, on a grid or as a direct sum."""
