# Hourly orders of an invented shop, with a fault on one platform. `strd run` makes the data.
name: orders

source:
  path: out/input/orders.csv
  time: time
  value: orders
  id: [country, platform]

# Also watch the grand total, each country and each platform, and trace an incident to its slice.
totals: true

forecast: {horizon: 24}
output: out
