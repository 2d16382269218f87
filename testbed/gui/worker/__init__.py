"""The process that owns the radio, and what it and the window tell each other. It loads no Qt."""
