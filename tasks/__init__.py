"""Prefect tasks. They pass paths and names, never data."""
