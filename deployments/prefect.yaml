# Steelyard's deployments, for a Prefect server and process workers of your own.
#
#   export STEELYARD_SURVEY=/srv/lfs/survey.yaml    # as the workers see it
#   prefect worker start --pool steelyard --type process --install-policy never &
#   prefect deploy --all --prefect-file deployments/prefect.yaml
#
# Workers need Steelyard installed, and the survey's folder. Set the monthly schedule below to the
# recipe's. For a second survey, copy this file and change the name.
name: steelyard
pull: []

definitions:
  shared: &shared
    name: survey
    work_pool: {name: steelyard}
    parameters: {survey: "{{ $STEELYARD_SURVEY }}"}

deployments:
  - <<: *shared
    entrypoint: steelyard.flows.cycle:monthly_flow
    schedules:
      - {cron: "0 6 5 * *", timezone: UTC}

  - <<: *shared
    entrypoint: steelyard.flows.cycle:backfill_flow

  - <<: *shared
    entrypoint: steelyard.flows.watcher:watcher_flow
    schedules:
      - {interval: 900}  # Each look starts a process, and deletes the record of the last.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}

  - <<: *shared
    entrypoint: steelyard.flows.revision:revision_flow
    parameters: {survey: "{{ $STEELYARD_SURVEY }}", automatic: true}
    triggers:
      - type: event
        expect: [steelyard.controls.changed]
        match: {steelyard.recipe: "{{ $STEELYARD_SURVEY }}"}
