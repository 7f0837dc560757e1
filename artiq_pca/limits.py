"""Size limits, far above real use. Input that exceeds one is rejected before memory is allocated."""

MAX_ARRAY_SIDE = 512
MAX_LISTED_TRAPS = 2**15 - 2**10  # each may need its own waypoint, and move table indices have 16 bits
MAX_SPAN_PITCHES = 4096
MAX_FRAME_SIDE = 8192
MAX_TEXT_BYTES = 64 * 2**20
MAX_STACK_BYTES = 4 * 2**30
MAX_PROGRAM_WORDS = 2**21  # a kernel receives it on its stack, which is 16 MiB on Kasli-SoC
