"""Replication between a box and its hub, over radio, TLS or MQTT."""
