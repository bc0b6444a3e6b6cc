"""Signing in to a cloud with the identity that the platform gives the relay, and so without a stored key.

A vendor's library is imported at the first sign-in, and runs in a thread. Every failure is a SendError
with `FailureKind.UNSEEN`, so none counts against an event. No metadata service is asked unless a setting
says so.
"""
