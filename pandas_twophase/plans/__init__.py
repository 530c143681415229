"""How a sample was drawn, and the variance methods that follow. No plan imports another."""
