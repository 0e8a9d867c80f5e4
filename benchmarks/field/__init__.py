"""Other people's problems, and made-up ones that are hard in the same ways."""
