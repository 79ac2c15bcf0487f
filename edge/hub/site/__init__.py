"""A site's folder: its register of stations, its certificates and its configuration files."""
