"""The record of every finished run: the ledger, the journals that feed it, and the digests that find runs in it."""
