"""The project's assets and components."""
