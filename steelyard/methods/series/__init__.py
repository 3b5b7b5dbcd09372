"""Estimates over several cycles: averages and changes, replicate by replicate."""
