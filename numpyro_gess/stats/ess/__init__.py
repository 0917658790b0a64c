"""The G-ESS of labelled, chunked and leave-one-out weights."""
