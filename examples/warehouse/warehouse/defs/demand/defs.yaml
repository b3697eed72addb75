type: str_pipeline.definitions.STRPipelineComponent

attributes:
  pipeline:
    name: demand
    owners: team:analytics
    source:
      sql:
        url: duckdb:///${WAREHOUSE_DATA}/warehouse.duckdb
        query: SELECT shop, hour, orders FROM marts.hourly_orders
      time: hour
      value: orders
      id: shop
      after: marts/hourly_orders
      incremental: {lookback: 2d}
    forecast: {horizon: 24}
    # The sensor starts on its own only where this variable is true.
    schedule: {on_change: true, poll_every: 30s, running: "${WAREHOUSE_IS_LIVE}"}
    output: {path: "${WAREHOUSE_DATA}/strd", layout: incremental}
    retention: {dagster_runs: 200}
