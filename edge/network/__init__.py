"""Several references and any number of monitors, solved together. docs/internals/network.md describes the method."""
