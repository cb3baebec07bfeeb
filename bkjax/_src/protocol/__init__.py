"""What a method is given, and what it must give back."""
