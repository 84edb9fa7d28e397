"""The `Radio` interface and its adapters."""
