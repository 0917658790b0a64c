"""The problems to quote. They were written without sight of a verdict, and no rule may be set on them."""

PROBLEMS = ()
