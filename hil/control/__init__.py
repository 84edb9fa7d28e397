"""The control link to devices in other processes and on other hosts."""
