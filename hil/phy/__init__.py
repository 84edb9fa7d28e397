"""Signal processing, free of I/O."""
