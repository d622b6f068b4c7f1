"""What runs on a worker. A runner imports the standard library alone, so that it starts at once."""
