"""The physical world, in its own process."""
