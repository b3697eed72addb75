telemetry:
  enabled: false
nux:
  enabled: false
run_retries:
  enabled: true
  max_retries: 2
run_monitoring:
  enabled: true
  # Dagster does not notice that a run's process has died. Without a limit, it would hold the slot for ever.
  max_runtime_seconds: 21600
concurrency:
  runs:
    # For DuckDB's sake. With another database, limit the tag strd/lane instead.
    max_concurrent_runs: 1
