"""Move: real particles, for where the emulator cannot lead."""
