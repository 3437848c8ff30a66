"""What every layer shares: errors, limits, records, and numbers as text."""
