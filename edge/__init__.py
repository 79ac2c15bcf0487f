"""Pitwall. The public interface is the `pitwall` command; every module here is private."""

__version__ = "0.2.0"
