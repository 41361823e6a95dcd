"""The running controller.

`controller` gives each change its turn. A change is a request, a whole `chain_set`, one of the
`repairs` after a failure that a switch reports or that `watch` finds, or an operator's
`maintenance`. What cannot be mended, such as what a `census` finds, is among the `warnings`.
"""
