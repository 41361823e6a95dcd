"""The running controller.

`controller` gives each change its turn. A change is a request, one of the `repairs` after a failure
that a switch reports or that `watch` finds, or an operator's `maintenance`.
"""
