"""A site's archive: one SQLite database."""
