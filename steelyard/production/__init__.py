"""The work behind the tasks: building a run in the store, one stage at a time."""
