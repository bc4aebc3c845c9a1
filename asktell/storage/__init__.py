"""Bytes and files: checkpoints and campaign folders."""
