"""Cluster sizes: their classes, sums over them, and data that are given for each whole size."""
