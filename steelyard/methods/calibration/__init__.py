"""Solving the calibration equations Σ d F(z'λ) x = t."""
