"""Uncertain inputs through the model: designs, samples, polynomial chaos and statistics."""
