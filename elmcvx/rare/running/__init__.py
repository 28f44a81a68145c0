"""From an event to a result: choosing the method, drawing until done, and repeating runs."""
