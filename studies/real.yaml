# The default model beside other tools' recorded scores. The series are not ours to distribute.
output: ../strd-bench/real
forecasting:
  data:
    - path: ${STR_SHARED}/real/forecast_series.parquet
      recorded: ${STR_SHARED}/real/forecast_peers.csv
      group: group
      horizon: horizon
      counts: [counts]
  methods: [str]
adjustment:
  data:
    - path: ${STR_SHARED}/real/official_series.parquet
      recorded: ${STR_SHARED}/real/adjustment_peers.csv
      group: group
  methods: [str]
  baseline: x13
