x-project: &project
  build: {context: ../.., dockerfile: examples/warehouse/Dockerfile}
  environment: {WAREHOUSE_IS_LIVE: "true"}
  volumes: ["data:/data"]
  init: true

services:
  # Two processes that create Dagster's SQLite files at once would break them.
  setup:
    <<: *project
    command: dagster instance migrate
  daemon:
    <<: *project
    restart: unless-stopped
    depends_on: {setup: {condition: service_completed_successfully}}
  ui:
    <<: *project
    command: dagster-webserver -m warehouse.definitions --host 0.0.0.0
    restart: unless-stopped
    depends_on: {setup: {condition: service_completed_successfully}}
    # The UI has no login.
    ports: ["127.0.0.1:3000:3000"]

volumes:
  data:
