# statsforecast's models, run beside the scores that were recorded for them. statsforecast needs pandas 2.
output: ../strd-bench/statsforecast
forecasting:
  data:
    - path: ${STR_SHARED}/real/forecast_series.parquet
      recorded: ${STR_SHARED}/real/forecast_peers.csv
      group: group
      horizon: horizon
      counts: [counts]
  methods:
    - str
    - statsforecast:SeasonalNaive
    - {use: "statsforecast:AutoETS", only: [quarterly, monthly, daily, counts]}
    - {use: "statsforecast:AutoTheta", only: [quarterly, monthly]}
    - {use: "statsforecast:MSTL", only: [quarterly, monthly]}
    - {use: "statsforecast:MSTL", name: MSTL of days, only: daily, options: {season_length: [7, 365]}}
    - {use: "statsforecast:MSTL", name: MSTL of hours, only: hourly, options: {season_length: [24, 168]}}
    - {use: "statsforecast:IMAPA", only: counts}
