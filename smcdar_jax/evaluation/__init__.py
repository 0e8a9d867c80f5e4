"""A batch of points in, values out: compiled chunks, devices and worker processes."""
