"""Methods that learn the event's margin by kriging."""
