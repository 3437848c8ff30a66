"""What a fit found, and the words in which it is said."""
