"""The ways in from Python, and the `Result` that users hold."""
