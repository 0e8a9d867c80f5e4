"""The default method: learn a surrogate, explore it cheaply, and confirm with the likelihood."""
