"""The `Radio` seam and its adapters."""
