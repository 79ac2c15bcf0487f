"""The state of a station: its status, its alarms, the verdict on it, and its data for export."""
