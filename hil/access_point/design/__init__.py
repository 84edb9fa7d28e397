"""From the channel estimates to the energy beam S, the combiner w and the coefficients b."""
