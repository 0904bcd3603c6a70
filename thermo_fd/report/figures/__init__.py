"""The plots of each kind of result, and what they share."""
