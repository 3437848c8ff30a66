"""Sources and injections with a known truth."""
