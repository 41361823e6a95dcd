"""The REST API: `api` has the routes, `access` guards them, `problems` words their errors, and
`openapi` describes them.
"""
