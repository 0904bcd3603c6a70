"""Firedrake spaces, assembly and linear solves. It knows no equation."""
