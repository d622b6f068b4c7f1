"""What a step can do: ``base`` says what a method is, and each family has a folder."""
