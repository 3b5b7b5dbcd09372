"""Prefect tasks. They return names and counts, never data.

A `Draft` is a plain object, which Prefect passes on without looking into it.
"""
