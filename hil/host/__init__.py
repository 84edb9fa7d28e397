"""What differs from one computer to the next: caches, locks, signals and terminals."""
