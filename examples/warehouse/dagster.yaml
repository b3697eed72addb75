telemetry:
  enabled: false
nux:
  enabled: false
run_retries:
  enabled: true
  max_retries: 2
run_monitoring:
  enabled: true
concurrency:
  runs:
    # For DuckDB's sake. With another database, limit the tag strd/lane instead.
    max_concurrent_runs: 1
