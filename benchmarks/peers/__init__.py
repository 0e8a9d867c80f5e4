"""This sampler beside BlackJAX, nautilus, pocoMC, tinyDA and NUTS: `python -m benchmarks.peers`."""
