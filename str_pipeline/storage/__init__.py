"""What a pipeline keeps: its folders, its state and its published tables."""
