"""MPEG transport streams (H.222.0), read only.

libavformat is not used here: it would run native code on the network's bytes outside the sandbox, and it does not say
where in a picture packets are missing.
"""
