"""Parts of "auto", each alone. A file goes when its part does."""
