"""A data team's Dagster project, with a monitoring pipeline among its own assets."""
