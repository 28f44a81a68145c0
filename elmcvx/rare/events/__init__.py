"""What is asked: events, their inputs, and bounds on their probability."""
