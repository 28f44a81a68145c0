"""Calls of users' functions: executors, stores and failures."""
