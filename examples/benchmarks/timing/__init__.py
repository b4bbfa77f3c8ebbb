"""The timed races, by interface."""
