"""Hamiltonian steps, for a likelihood with a gradient and more parameters than an emulator learns."""
