"""The box's side of the link: what it sends to the hub, and the hub's requests."""
