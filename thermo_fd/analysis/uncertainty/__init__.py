"""Uncertain inputs through the model: distributions, samples and statistics."""
