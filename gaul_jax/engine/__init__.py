"""Trace a model, keep its programs, give its gradients, and run chains on cores or devices."""
