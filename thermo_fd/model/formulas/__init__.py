"""Users' formulas, from text to trees."""
