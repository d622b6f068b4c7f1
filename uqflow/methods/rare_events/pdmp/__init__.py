"""The probability that a system of components fails before its horizon."""
