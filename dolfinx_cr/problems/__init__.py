"""The problem classes, which put equations on the engine."""
