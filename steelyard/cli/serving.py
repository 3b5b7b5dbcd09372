"""The command that runs the schedule and watches the controls."""

from argparse import Namespace
from pathlib import Path

from steelyard.cli.options import refuse_options, store_of, survey_of
from steelyard.cli.output import say, say_json
from steelyard.errors import SteelyardError
from steelyard.orchestration.prefect_server import configured_address, prefect_api
from steelyard.progress import announce
from steelyard.store.database import Row

_PORT = 4200


def serve(arguments: Namespace) -> None:
    from steelyard.production.ingest import checked_survey

    survey, store = survey_of(arguments).absolute(), store_of(arguments)
    recipe = checked_survey(str(survey)).recipe
    store.check_survey(recipe.survey, [run["survey"] for run in store.runs()])
    out = arguments.out and str(Path(arguments.out).absolute())
    if arguments.port is not None and not 0 <= arguments.port < 2**16:
        raise SteelyardError("--port must be from 0, for any free port, to 65535.")
    announce("starting")
    if arguments.port is not None and configured_address():
        refuse_options(arguments, "PREFECT_API_URL names the server", "port")
    with prefect_api(_PORT if arguments.port is None else arguments.port) as address:
        from steelyard.orchestration.deployments import serve_survey

        def ready() -> None:
            schedule = recipe.schedule
            if arguments.json:
                say_json({"api_url": address, "schedule": schedule.model_dump()})
                return
            when = f"on '{schedule.cron}' ({schedule.timezone})"
            say(
                f"Serving {recipe.survey} with the Prefect server at {address}.",
                f"The monthly cycle runs {when if schedule.cron else 'only when it is started'}. "
                f"The controls are checked every {schedule.watch_seconds:g} s. Ctrl-C stops.",
            )

        def stored(run: Row) -> None:
            revises = f", revising {run['parent']}" if run["parent"] else ""
            say(f"{run['created_at']} {run['run']}: {run['state']}{revises}", error=True)

        serve_survey(recipe, survey, store, out, ready, stored)
