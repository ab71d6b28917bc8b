"""The public calls, composed of the layers below."""
