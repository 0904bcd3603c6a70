"""Meshes as plain arrays: building, refining and measuring them."""
