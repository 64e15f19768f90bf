"""From one result to another, on its blocks or down on its rows."""
