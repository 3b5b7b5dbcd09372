"""What a process does once before its first run, done before the tests' processes are forked."""

from importlib import import_module

from steelyard.orchestration.prefect_server import loading

with loading():
    for name in (
        "accidents",
        "steelyard.cli.running",
        "steelyard.gates.gate",
        "steelyard.production.early_answers",
        "distributed",
        "fastapi.encoders",
        "prefect_dask",
    ):
        import_module(name)
    import_module("steelyard.gates.validation").out_of_order([1], [0])
    import_module("prefect.settings").get_current_settings().copy_with_update()
