"""Models, the rules that choose one, and the way from a model and data to a fitted state."""
