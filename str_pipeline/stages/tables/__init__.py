"""The published tables, which are made from the run's state. `writing` is the way in."""
