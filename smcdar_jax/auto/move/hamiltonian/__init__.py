"""Hamiltonian steps, for a likelihood with a gradient and too many parameters for an emulator."""
