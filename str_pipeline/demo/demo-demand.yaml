# Hourly electricity demand of four invented sites, with planted incidents. `strd run` makes the data.
name: demand

source:
  path: out/input/demand.csv
  time: time
  value: demand
  id: site

# Cycles are found from the timestamps; holidays and weekends get a daily pattern of their own.
model:
  holidays: AU-VIC
  effects:
    - {kind: static_covariate, column: temperature}
    - {kind: static_covariate, column: temperature, power: 2}

# The file's last two days hold a temperature forecast and no demand.
forecast: {horizon: 48}

# An event that ended more than three hours before the last row counts as history.
monitoring: {open_for: 3h}

# These matter under `strd serve`.
schedule:
  cron: "15 6 * * *"
  timezone: Australia/Melbourne
  on_change: true
  backfill_from: 2024-03-01

output: out
