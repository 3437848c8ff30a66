"""From files and options to a result: what the commands, surveys and sweeps share."""
