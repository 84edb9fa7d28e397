"""One self-contained HTML page about one or more stored runs."""
