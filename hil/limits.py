"""Size limits, checked before anything is allocated."""

MAX_ANTENNAS = 256
MAX_BOARDS = 32  # of one access point
MAX_DEVICES = 1024
MAX_DATA_SYMBOLS = 1 << 18
MAX_IN_FLIGHT = 1024  # rounds
MAX_MESSAGE_BYTES = 1 << 28
MAX_HEADER_BYTES = 1 << 16
MAX_CONFIG_BYTES = 1 << 20
MAX_TEXT_FILE_BYTES = 1 << 29
MAX_ARRAY_BYTES = 1 << 32
