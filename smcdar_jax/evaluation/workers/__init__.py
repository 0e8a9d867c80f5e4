"""Black boxes, run in this process, on workers or on an executor."""
