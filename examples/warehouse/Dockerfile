# Build it from the root of the repository: docker build -f examples/warehouse/Dockerfile .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY str_core /src/str_core
COPY str_pipeline /src/str_pipeline
RUN pip install --no-cache-dir "/src[ui,sql]" dagster-duckdb-pandas duckdb-engine

RUN useradd --create-home app && mkdir -p /data/dagster && chown -R app /data
COPY --chown=app examples/warehouse/dagster.yaml /data/dagster/
COPY examples/warehouse /app
USER app
WORKDIR /app
ENV WAREHOUSE_DATA=/data DAGSTER_HOME=/data/dagster
VOLUME /data
CMD ["python", "-m", "warehouse.daemon", "-m", "warehouse.definitions"]
