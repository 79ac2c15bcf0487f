"""The client behind `pitwall pull`. It uses the standard library alone, so that it runs on any laptop."""
