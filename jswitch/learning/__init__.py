"""Fitting: constraints, gradients, EM, Double-EM and the report."""
