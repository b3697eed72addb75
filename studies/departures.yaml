# Series that depart from the paper's processes.
output: ../strd-bench/departures
decomposition:
  scenarios: [ar-noise, missing-values, changing-seasonality, outliers, level-shifts, shocks, monthly, hourly]
  replicates: 20
  methods:
    - str
    - stl
    - str-paper
    - {use: str-robust, only: [outliers, level-shifts, shocks]}
    - {use: str-shifts, only: [outliers, level-shifts, shocks]}
