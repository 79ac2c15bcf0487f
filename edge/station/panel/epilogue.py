"""The name by which units that are already installed call `on_exit`."""

from edge.station.panel.on_exit import main

if __name__ == "__main__":
    main()
