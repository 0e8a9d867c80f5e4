"""Learn: one loop that fits an emulator, explores its proposal and tests it."""
