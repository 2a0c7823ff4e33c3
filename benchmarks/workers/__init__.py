"""Each module makes one measurement in a process of its own, and prints it as JSON."""
