"""The REST API.

`api` has the routes, `answers` the models of what they return, and `openapi` holds each route to
its model and describes it. `access` guards them, and `problems` words their errors.
"""
