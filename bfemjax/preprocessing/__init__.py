"""What happens to rows before the model sees them. `steps` replays it on other rows."""
