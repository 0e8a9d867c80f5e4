"""`python -m smcdar_jax` is the `smcdar` command."""

from smcdar_jax.cli import main

if __name__ == "__main__":
    main()
