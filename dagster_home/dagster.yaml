# The Dagster instance of `strd run` and `strd serve`. A home without this file is given a copy.
telemetry:
  enabled: false
nux:
  enabled: false
python_logs:
  python_log_level: INFO

# A retry starts from the chunks that the failed run finished.
run_retries:
  enabled: true
  max_retries: 2

# Ends runs that outlive their pipeline's schedule.max_runtime, such as those whose process was killed.
run_monitoring:
  enabled: true
  poll_interval_seconds: 60

concurrency:
  runs:
    max_concurrent_runs: 4
    tag_concurrency_limits:
      # One live run of a pipeline at a time, and beside it one backfill.
      - key: strd/lane
        value: {applyLimitPerUniqueValue: true}
        limit: 1

# Runs print nothing; their messages are in the event log.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

retention:
  schedule:
    purge_after_days: 90
  sensor:
    purge_after_days: {skipped: 7, failure: 30, success: 90}
