"""Several references and any number of monitors, solved together. docs/network.md describes the method."""
