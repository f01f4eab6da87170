"""Why each verdict is as it is, in a sentence. One that is plainly accepted needs none.

A sentence has no subject: that is the edge or the prior.
"""
