"""What if? Scenarios, sensitivities and the table of a solution. None changes the model."""
